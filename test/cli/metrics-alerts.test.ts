import { expect, test } from 'vitest';
import { startJrNode } from '../support/index.ts';
import { startApp } from './support.ts';

/** The samples of failed attempts before any job has run, as `name queue value`. */
async function failuresAtStart(source: string, ...args: string[]) {
  const { options } = await startApp({}, { 'reactor_jobs/more.js': `import { job } from 'job-reactor';\n${source}` });
  const node = await startJrNode(['--metrics-port', '0', ...args], options);
  const text = await (await fetch((await node.waitForLog('serving metrics')).url)).text();
  const samples = text.matchAll(/^jr_attempts_total\{name="(.*?)",queue="(.*?)".*outcome="failed".* (\d+)$/gm);
  return Array.from(samples, (match) => match.slice(1).join(' '));
}

test('every defined job has a series at 0 on its default queue, however many there are', async () => {
  const samples = await failuresAtStart(`
    job('mail', { defaults: { queue: 'post' } }, () => {});
    for (let n = 0; n < 250; n++) job('job-' + n, () => {});`);
  expect(samples).toEqual(expect.arrayContaining(['fail default 0', 'mail post 0', 'job-249 default 0']));
});

test("every defined job has a series at 0 for each of the node's queues", async () => {
  const samples = await failuresAtStart('', '--queues', 'a,b');
  expect(samples.filter((sample) => sample.startsWith('fail '))).toEqual(['fail a 0', 'fail b 0']);
});
