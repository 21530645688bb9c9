// The packed package under the real Next.js, Jest, Vitest, tsx and TypeScript 5. They share one install.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { blocksOf, ENTRIES, read } from '../docs/support.ts';
import { freePort, ROOT, spawnScript, tempDir, until } from '../support/index.ts';
import { npm, pack, write } from './packed.ts';

const manifest = JSON.parse(read('package.json'));
const example = JSON.parse(read('examples/nextjs/package.json'));
const SLOW = { timeout: 300_000 };
let project: string;

beforeAll(async () => {
  const ours = [...Object.keys(manifest.peerDependencies), 'vitest'].map((name) => [
    name,
    manifest.devDependencies[name],
  ]);
  const dependencies = {
    ...example.dependencies,
    ...example.devDependencies,
    ...Object.fromEntries(ours),
    jest: '^30.5.0',
    tsx: '^4.23.0',
    'typescript-5.0': 'npm:typescript@5.0',
    'job-reactor': `file:${await pack()}`,
  };
  project = write(tempDir(), { 'package.json': JSON.stringify({ dependencies }) });
  await npm(project, 'install', '--ignore-scripts');
});

/** An app that finds its packages in the folder above it. */
const appWith = (name: string, files: Record<string, string>) =>
  write(join(project, name), { 'package.json': '{}', ...files });

/** Starts a tool as a user's terminal would, with none of the variables that Vitest sets. */
function start(cwd: string, tool: string, ...args: string[]) {
  const env = { NODE_ENV: undefined, VITEST: undefined, TEST: undefined, NO_COLOR: '1', NEXT_TELEMETRY_DISABLED: '1' };
  return spawnScript(join(project, 'node_modules', tool), args, { cwd, env });
}

async function succeeds(cwd: string, tool: string, ...args: string[]) {
  const child = start(cwd, tool, ...args);
  expect((await child.exited).code, child.output).toBe(0);
  return child.output;
}

describe.each([
  ['bundled', []],
  ['external', ['job-reactor']],
])('the Next.js example, with the package %s', (name, serverExternalPackages) => {
  const NEXT = 'next/dist/bin/next';
  let app: string;

  beforeAll(() => {
    app = join(project, `next-${name}`);
    cpSync(join(ROOT, 'examples/nextjs'), app, { recursive: true });
    const added = JSON.stringify({ serverExternalPackages, turbopack: { root: project } });
    write(app, {
      'next.config.mjs': read('examples/nextjs/next.config.mjs').replace('default {', `default { ...${added},`),
    });
  });

  async function serve(command: string) {
    const port = await freePort();
    const server = start(app, NEXT, command, '--hostname', '127.0.0.1', '--port', String(port));
    await until(() => server.exit ?? server.output.includes('node started'), SLOW);
    const get = async (path: string) => {
      const response = await fetch(`http://127.0.0.1:${port}${path}`);
      return `${response.status} ${await response.text()}`;
    };
    // The node is in memory and opens no port, so the page and the route reach it only by sharing its `JR`.
    expect(await get('/api/greet?name=Ada'), server.output).toBe('200 Hello, Ada!');
    expect(await get('/'), server.output).toMatch(/^200 [^]*<h1>Hello, reader!<\/h1>/);
    expect(await get('/api/greet'), server.output).toBe('422 nobody to greet');
    return { server, get };
  }

  test('builds with no warning, and serves a page and a route that share a job', async () => {
    expect(await succeeds(app, NEXT, 'build')).not.toMatch(/warning/i);
    await serve('start');
  });

  test('runs the edited job in `next dev`', async () => {
    const { server, get } = await serve('dev');
    const file = join(app, 'reactor_jobs/greet.ts');
    writeFileSync(file, `// Its lines move too.\n\n${readFileSync(file, 'utf8').replace('Hello', 'Welcome')}`);

    await until(async () => (await get('/api/greet?name=Ada')) === '200 Welcome, Ada!', SLOW);
    expect(await get('/')).toContain('<h1>Welcome, reader!</h1>');
    expect(server.output).not.toMatch(/defined twice|warning/i);
  });
});

describe('Jest, with no configuration', () => {
  const JEST = 'jest/bin/jest.js';

  test('loads every entry, and runs the test kit and a job directory', async () => {
    const app = appWith('jest', {
      'mailer.js': `exports.send = () => 'really sent';`,
      'jobs/mail.js': `require('job-reactor').job('mail', () => require('../mailer').send());`,
      'jobs/typed.ts': `import { job } from 'job-reactor'; job('typed', { defer: false }, (): number => 7);`,
      'jobs/heavy.js': `require('job-reactor').job('heavy', { defer: true }, () => require('node:worker_threads').isMainThread);`,
      'jobs.test.js': `const { FatalError, job, JR } = require('job-reactor');
        const { testReactor } = require('job-reactor/testing');
        jest.mock('./mailer', () => ({ send: () => 'mocked' }));

        test.each(${JSON.stringify(ENTRIES)})('%s loads', (entry) => {
          expect(Object.keys(require(entry))).not.toEqual([]);
        });

        test('the kit keeps values, errors and time', async () => {
          const echo = job('echo', (args) => args);
          job('fail', () => { throw new FatalError('no'); });
          job('plain', { maxAttempts: 1 }, () => require('node:fs').readFileSync('missing'));
          const jobs = testReactor({ now: '2030-01-01T00:00Z' });
          const args = { at: new Date(0), bytes: Buffer.from('a'), list: [{ a: 1 }], map: new Map([[1, 2]]), cloned: structuredClone({ at: new Date(0) }) };
          await echo.enqueue(args);
          await JR.enqueue('fail');
          await JR.enqueue('plain');
          const [echoed, failed, plain] = await jobs.drain();
          expect(echoed.result).toEqual(args);
          expect(failed.error).toBeInstanceOf(FatalError);
          expect(plain.error).toMatchObject({ code: 'ENOENT', message: expect.stringContaining('missing') });
          await JR.schedule('nightly', 'echo', {}, { cron: '0 3 * * *' });
          expect(await jobs.advance('3d')).toHaveLength(3);
          await jobs.stop();
        });

        test('a node loads its directory', async () => {
          JR.configure({ port: false, jobDirectory: 'jobs', logLevel: 'silent' });
          await JR.startNode();
          expect([await JR.call('mail'), await JR.call('typed'), await JR.call('heavy')]).toEqual(['mocked', 7, false]);
          await JR.stop();
        }, 60_000);

        test('a reset module registry gets the same JR', () => {
          jest.resetModules();
          expect(require('job-reactor').JR).toBe(JR);
          expect(new (require('job-reactor').FatalError)()).toBeInstanceOf(FatalError);
        });`,
    });
    expect(await succeeds(app, JEST)).toContain(`${ENTRIES.length + 3} passed`);
  });
});

test('under Vitest, the documented way honours vi.mock', async () => {
  const documented = blocksOf(read('docs/frameworks.md')).filter(({ file }) => file);
  const app = appWith('vitest', Object.fromEntries(documented.map(({ file, code }) => [file, code])));
  expect(await succeeds(app, 'vitest/vitest.mjs', 'run')).toMatch(/Tests +1 passed/);
});

test.each(['module', 'commonjs'])('under tsx, jobs get the modules of an app of type %s', async (type) => {
  const app = appWith(`tsx-${type}`, {
    'package.json': JSON.stringify({ type }),
    'db.ts': `export const db: { state: string } = { state: 'closed' };`,
    'reactor_jobs/state.ts': `import { job } from 'job-reactor';
      import { db } from '../db';
      job('state', () => db.state);`,
    'reactor_jobs/folder.ts': `import { job } from 'job-reactor';
      job('folder', () => __dirname.split('/').at(-1));`,
    'app.ts': `import { JR } from 'job-reactor';
      import { db } from './db';
      db.state = 'open';
      JR.configure({ port: false, logLevel: 'silent' });
      void JR.startNode().then(async () => {
        console.log(await JR.call('state'), await JR.call('folder'), await JR.call('state', {}, { defer: true }));
        await JR.stop();
      });`,
  });
  // A thread has modules of its own.
  expect(await succeeds(app, 'tsx/dist/cli.mjs', 'app.ts')).toBe('open reactor_jobs closed\n');
});

describe.each([
  ['5.0', 'typescript-5.0/bin/tsc'],
  ['5.9', 'typescript/bin/tsc'],
  ['7', join(ROOT, 'node_modules/typescript/bin/tsc')],
])('TypeScript %s emits declarations', (version, tsc) => {
  const exported = `import { allOf, job, JR, service } from 'job-reactor';
    export const untyped = job('untyped', () => 1);
    export const typed = job('typed', (args: { name: string }, ctx) => ctx.step('one', () => args.name));
    export const inferred = [JR, JR.flow(), allOf(), JR.startNode(), typed.enqueue({ name: 'Ada' })] as const;
    export const monitor = JR.monitor();
    export const detail = monitor.load('id');
    export const mail = service('mail', { send: (to: string) => to });
    // @ts-expect-error -- the name is a string
    void typed.call({ name: 7 });`;
  const everyEntry = ENTRIES.map((entry, index) => `export * as entry${index} from '${entry}';`).join('\n');
  const settings = [
    ['node16', 'commonjs', { module: 'node16' }],
    ['node16', 'module', { module: 'node16' }],
    ...(version === '7' ? [] : [['node10', 'commonjs', { module: 'commonjs' }] as const]),
  ] as const;

  test.each(settings)('with moduleResolution %s in a package of type %s', async (moduleResolution, type, options) => {
    const compilerOptions = {
      ...options,
      moduleResolution,
      target: 'es2022',
      strict: true,
      declaration: true,
      outDir: 'out',
      types: ['node'],
    };
    // Apart, so that the first can name only what the main entry leads to.
    for (const [file, source] of Object.entries({ 'jobs.ts': exported, 'entries.ts': everyEntry })) {
      const app = appWith(`types-${version}-${moduleResolution}-${type}`, {
        'package.json': JSON.stringify({ type }),
        'tsconfig.json': JSON.stringify({ compilerOptions, files: [file] }),
        [file]: source,
      });
      const compiler = spawnScript(resolve(project, 'node_modules', tsc), ['--pretty', 'false'], { cwd: app });
      await compiler.exited;
      // Without skipLibCheck, other packages' types may be too new for this compiler, and ours must not be.
      const errors = compiler.output.split(/\n(?=\S)/).filter(Boolean);
      expect(
        errors.filter((error) => !/^\.\.\/node_modules\/(@types\/node|undici-types|@nestjs|rxjs)\//.test(error)),
      ).toEqual([]);
    }
  });
});
