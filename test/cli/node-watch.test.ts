import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { spawnJrNode, startJrNode, until } from '../support/index.ts';
import { startApp } from './support.ts';

const FILES = {
  'reactor_jobs/word.ts': `import { job } from 'job-reactor';
    import { word } from '../lib/word.ts';
    job('word', () => word);`,
  'lib/word.ts': `export const word: string = 'one';`,
};
const SLOWLY = { timeout: 40_000 };

/** As editors do it: to another file, which then takes the place of the old one. */
function save(cwd: string, path: string, text: string) {
  writeFileSync(join(cwd, `${path}.tmp`), text);
  renameSync(join(cwd, `${path}.tmp`), join(cwd, path));
}

test('--watch restarts gracefully for an imported file and a new job file, and outlives a broken one', async () => {
  const { app, options } = await startApp({}, FILES);
  const { cwd } = options;
  const node = await startJrNode(['--watch', '--pid-file', 'node.pid'], options);
  const starts = (count: number) =>
    until(() => node.logs.filter(({ msg }) => msg === 'node started').length === count, SLOWLY);
  expect(await app.call('word')).toBe('one');

  const running = app.call('sleep', { ms: 1000 });
  await node.waitForLog('sleeping');
  save(cwd, 'lib/word.ts', `export const word = 'two';`);
  await Promise.all([running, starts(2)]);
  expect(await app.call('word')).toBe('two');
  expect(node.logs.filter(({ msg }) => msg === 'sleeping')).toHaveLength(1);

  save(
    cwd,
    'reactor_jobs/added.js',
    `import { job } from 'job-reactor'; import late from '../lib/late.js'; job('added', () => late);`,
  );
  await until(() => /starts again when a file changes/.test(node.stdout), SLOWLY);
  expect(node.stderr).toMatch(/cannot load reactor_jobs\/added\.js/);
  save(cwd, 'lib/late.js', `export default 'here';`);
  expect(await app.call('added')).toBe('here');

  expect(readFileSync(join(cwd, 'node.pid'), 'utf8')).toBe(`${node.pid}\n`);
  // A Ctrl-C reaches the whole process group.
  process.kill(-node.pid, 'SIGINT');
  expect(await node.exited).toEqual({ code: 0, signal: null });
  expect([node.logs.at(-1)!.msg, existsSync(join(cwd, 'node.pid'))]).toEqual(['node stopped', false]);
}, 120_000);

test('with --processes, an import that is broken from the first is reported, and its repair starts the nodes', async () => {
  const { app, options } = await startApp({}, { ...FILES, 'lib/word.ts': 'export const word = ;' });
  const node = spawnJrNode(['--watch', '--processes', '1'], options);
  await until(() => /starts again when a file changes/.test(node.stdout), SLOWLY);
  expect(node.stderr).toMatch(/cannot load reactor_jobs\/word\.ts/);
  writeFileSync(join(options.cwd, 'lib/word.ts'), `export const word = 'mended';`);
  expect(await app.call('word')).toBe('mended');
  expect(await node.stop()).toEqual({ code: 0, signal: null });
}, 120_000);
