// How `jr-node` takes in an app's own code: node hooks, `--import` and `--no-jobs`.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { spawnJrNode, startJrNode, until } from '../support/index.ts';
import { expectRefusal, startApp } from './support.ts';

const NOTE = `
  import { appendFileSync } from 'node:fs';
  import { isMainThread } from 'node:worker_threads';
  const note = (what) => appendFileSync('notes.txt', JSON.stringify([process.pid + (isMainThread ? '' : ' thread'), what]) + '\\n');`;

/** What each process and thread has noted, in order. */
function notesIn(cwd: string): string[] {
  const byPlace = new Map<string, string>();
  for (const line of readFileSync(join(cwd, 'notes.txt'), 'utf8').trim().split('\n')) {
    const [place, what] = JSON.parse(line);
    byPlace.set(place, `${byPlace.get(place) ?? (place.endsWith('thread') ? 'thread:' : 'process:')} ${what}`);
  }
  return [...byPlace.values()].toSorted();
}

test('--import and the hooks run in each process and each thread', async () => {
  const { app, options } = await startApp(
    {},
    {
      'first.ts': `${NOTE} note('first' as string);`,
      'reactor_jobs/hooked.js': `${NOTE}
        import { job, onNodeStart, onNodeStop } from 'job-reactor';
        const later = (what) => () => new Promise((resolve) => setTimeout(resolve, 20)).then(() => note(what));
        note('load');
        onNodeStart(later('start'));
        onNodeStop(later('stop'));
        job('heavy', { defer: true }, () => note('job'));`,
    },
  );
  const agent = join(options.cwd, 'node_modules/agent');
  mkdirSync(agent);
  writeFileSync(join(agent, 'package.json'), JSON.stringify({ exports: { './register': { import: './main.mjs' } } }));
  writeFileSync(join(agent, 'main.mjs'), `${NOTE} note('agent');`);

  const node = spawnJrNode(['--processes', '2', '--import', 'agent/register', '--import', './first.ts'], options);
  await until(() => app.nodes().length === 2 || node.exit);
  await app.call('heavy');
  expect(await node.stop(), node.output).toEqual({ code: 0, signal: null });
  expect(notesIn(options.cwd)).toEqual([
    'process: agent first',
    'process: agent first load start stop',
    'process: agent first load start stop',
    'thread: agent first load start job stop',
  ]);
});

test('a start hook that throws in a thread fails that attempt, and the next tries again', async () => {
  const { app, options } = await startApp(
    {},
    {
      'jobs.js': `
        import { isMainThread } from 'node:worker_threads';
        import { job, onNodeStart } from 'job-reactor';
        let starts = 0;
        onNodeStart(() => { if (!isMainThread && ++starts === 1) throw new Error('no database yet'); });
        job('heavy', { defer: true, maxAttempts: 1 }, () => starts);`,
      'reactor_jobs/broken.js': 'throw new Error("loaded")',
    },
  );
  await startJrNode(['--no-jobs', '--import', './jobs.js', '--threads', '1'], options);
  await expect(app.call('heavy')).rejects.toThrow('no database yet');
  expect([await app.call('heavy'), await app.call('heavy')]).toEqual([2, 2]);
});

test('JR_JOB_DIRECTORY=false loads no files, and a node with no job says so', async () => {
  const { options } = await startApp();
  const node = await startJrNode([], { ...options, env: { ...options.env, JR_JOB_DIRECTORY: 'false' } });
  await node.waitForLog(/no job is defined/);
});

test('a module that --import cannot find is named', async () => {
  const { options } = await startApp();
  await expectRefusal(spawnJrNode(['--import', './missing.js'], options), 1, /cannot load --import \.\/missing\.js/);
});
