import { setTimeout as sleep } from 'node:timers/promises';
import { jobBatch } from 'job-reactor';
import { testReactor, type TestOptions } from 'job-reactor/testing';
import { expect, test } from 'vitest';
import { onCleanup } from '../support/index.ts';

/** With this patience, an `advance` that took a waiting batch for a job at work would outlast the test. */
function start(options: TestOptions = {}) {
  const jobs = testReactor({ logLevel: 'silent', patience: '1h', ...options });
  onCleanup(() => jobs.stop());
  return jobs;
}

const options = { wait: '1h', timeout: '1s', hooks: { before: () => sleep(5) } };
const count = jobBatch('count', options, async (items) => {
  await sleep(5);
  if (items.some(({ args }) => args.bad)) throw new Error('bad row');
  return items.map(() => items.length);
});

test("advance keeps a batch's wait on the fake clock", async () => {
  const jobs = start();
  await count.enqueue();
  await count.enqueue({}, { after: '30m' });
  expect(await jobs.advance('59m')).toEqual([]);
  expect(await jobs.advance('1m')).toMatchObject([{ result: 2 }, { result: 2 }]);
});

test('drain calls a batch that is not full, and leaves the clock alone', async () => {
  const jobs = start();
  const before = jobs.now();
  await count.enqueue();
  await jobs.advance('1m');
  await count.enqueue();
  await count.enqueue();
  expect(await jobs.drain()).toMatchObject([{ result: 3 }, { result: 3 }, { result: 3 }]);
  expect(jobs.now().getTime() - before.getTime()).toBe(60_000);
});

test('retries go in ever smaller batches, though the first was far from full', async () => {
  const jobs = start();
  for (let n = 0; n < 16; n++) await count.enqueue({ bad: n === 0 });
  const runs = await jobs.advance('1d');
  const completed = runs.filter(({ outcome }) => outcome === 'completed');
  expect(completed.map(({ result }) => result)).toEqual([...Array(8).fill(8), ...Array(6).fill(2), 1]);
  expect(runs.filter(({ outcome }) => outcome === 'failed')).toMatchObject([{ args: { bad: true }, attempt: 10 }]);
});

test('an inline enqueue does not wait for more jobs', async () => {
  start({ inline: true });
  expect(await count.call()).toBe(1);
});
