import { cpSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { blocksOf, ownPort, quickStart, read } from '../docs/support.ts';
import { eachStorage, spawnScript, startRedis, tempDir, tempProject } from '../support/index.ts';

const { files } = quickStart();

const RECORDER = {
  'hooks.mjs': `
    import { appendFileSync } from 'node:fs';
    export function load(url, context, next) {
      appendFileSync('loaded.txt', url + '\\n');
      return next(url, context);
    }`,
  'main.mjs': `
    import { appendFileSync } from 'node:fs';
    import { createRequire, register } from 'node:module';
    register('./hooks.mjs', import.meta.url);
    const { JR } = await import('job-reactor');
    await JR.enqueue('greet', { name: 'Ada' });
    await JR.stop();
    appendFileSync('loaded.txt', Object.keys(createRequire(import.meta.url).cache).join('\\n'));`,
};

eachStorage((storage) => {
  test('an app that only enqueues loads no dashboard, TypeScript loader, thread pool or command', async () => {
    const cwd = tempProject({ ...files, ...RECORDER });
    const app = spawnScript('main.mjs', [], { cwd, env: { ...storage.env, ...(await ownPort()) } });
    expect(await app.exited, app.output).toEqual({ code: 0, signal: null });

    const loaded = readFileSync(join(cwd, 'loaded.txt'), 'utf8').split('\n');
    const from = (pattern: RegExp) => loaded.filter((path) => pattern.test(path));
    expect(from(/\/dist\/distributor\//)).not.toEqual([]);
    expect(from(/\/dist\/(dashboard|cli)\//)).toEqual([]);
    expect(from(/node_modules\/(jiti|piscina|@opentelemetry)\//)).toEqual([]);
    const vendored = from(/\/dist\/vendor\/[\w-]+\.cjs$/).map((path) => basename(path, '.cjs'));
    expect(new Set(vendored)).toEqual(new Set(['msgpackr', 'pino', 'zod']));
    expect(from(/node_modules\/ioredis\//).length > 0).toBe(storage.kind === 'redis');
  });
});

const BUNDLED_APP = `
  import { JR } from 'job-reactor';
  import './reactor_jobs/greet.mjs';
  JR.startNode()
    .then(() => JR.call('greet', { name: 'Ada' }, { keep: '1m' }))
    .then(console.log)
    .then(() => JR.stop());`;

const documented = blocksOf(read('docs/deployment.md')).find(({ code }) => code.includes('esbuild'))!.code;

test.each([
  ['cjs', 'app.cjs', undefined],
  ['esm', 'app.mjs', { js: /--banner:js="(.*)"/.exec(documented)![1]! }],
] as const)('an app bundled to one %s file enqueues and runs jobs on Redis', async (format, file, banner) => {
  const [project, cwd, redis] = [tempProject({ ...files, 'main.mjs': BUNDLED_APP }), tempDir(), await startRedis()];
  const [entryPoints, outfile] = [[join(project, 'main.mjs')], join(cwd, file)];
  await build({
    entryPoints,
    outfile,
    format,
    banner,
    bundle: true,
    minify: true,
    platform: 'node',
    logLevel: 'error',
  });

  const greets = async () => {
    const app = spawnScript(file, [], { cwd, env: { JR_STORAGE: redis.url, ...(await ownPort()) } });
    expect(await app.exited, app.output).toEqual({ code: 0, signal: null });
    expect(app.stdout).toMatch(/^Hello, Ada!$/m);
    expect(app.logs.filter(({ level }) => Number(level) >= 40)).toEqual([]);
  };
  await greets();
  expect(await redis.cli('keys', '{jr:0}:*')).not.toBe('');

  // As when it is run from the app's own folder.
  cpSync(join(project, 'reactor_jobs'), join(cwd, 'reactor_jobs'), { recursive: true });
  await greets();
});
