// Waits on the test kit's clock.
import { job, JR } from 'job-reactor';
import { testReactor } from 'job-reactor/testing';
import { expect, test } from 'vitest';
import { onCleanup } from '../support/index.ts';

const START = Date.parse('2030-01-01T00:00Z');

function start() {
  const jobs = testReactor({ now: new Date(START), logLevel: 'silent' });
  onCleanup(() => jobs.stop());
  return jobs;
}
const timeline = (runs) => runs.map(({ startedAt, outcome }) => `day ${(startedAt - START) / 86_400_000} ${outcome}`);

const trial = job('trial', { timeout: '1m' }, async (_, ctx) => {
  await ctx.sleep('settle', '3d');
  return (await ctx.waitFor('paid', { timeout: '11d' })) ?? 'closed';
});

test('a trial of 14 days times out, unless it is paid', async () => {
  const jobs = start();
  await trial.enqueue({});
  const runs = await jobs.advance('15d');
  expect(timeline(runs)).toEqual(['day 0 waiting', 'day 3 waiting', 'day 14 completed']);
  expect(runs.at(-1)).toMatchObject({ attempt: 1, result: 'closed' });

  const { id } = await trial.enqueue({});
  await jobs.advance('5d');
  await JR.send(id, 'paid', 900);
  expect(await jobs.drain()).toMatchObject([{ outcome: 'completed', result: 900 }]);
});

test('waits that all ended while no node could run the job end in the order of their times', async () => {
  const jobs = start();
  const ordered = job('ordered', async (_, ctx) => {
    const order: string[] = [];
    const waits = {
      late: ctx.waitFor('late', { timeout: '3h' }),
      nap: ctx.sleep('nap', new Date(START + 2 * 3_600_000)),
      early: ctx.waitFor('early'),
    };
    await Promise.all(Object.entries(waits).map(async ([name, wait]) => order.push(`${name} ${await wait}`)));
    await ctx.sleep('replay', 1);
    return [...order, await ctx.waitFor('late')];
  });
  const { id } = await ordered.enqueue({});
  await jobs.drain();
  await JR.monitor().pauseQueue('default');
  await jobs.advance('1h');
  await JR.send(id, 'early', 1);
  await jobs.advance('3h');
  await JR.send(id, 'late', 2);
  await JR.monitor().resumeQueue('default');
  expect((await jobs.advance('1m')).at(-1)!.result).toEqual(['early 1', 'nap undefined', 'late undefined', 2]);
});

test('each run of a recurring job waits afresh, and gets the messages that the last one left', async () => {
  const jobs = start();
  job('digest', async (_, ctx) => {
    await ctx.sleep('gather', '1h');
    return ctx.waitFor('item', { timeout: '1h' });
  });
  await JR.schedule('daily', 'digest', {}, { period: '1d' });
  await jobs.drain();
  expect((await JR.monitor().schedules())[0]!.nextRunAt).toEqual(new Date(START + 86_400_000));
  for (const item of ['a', 'b']) await JR.send('daily', 'item', item);
  const completed = (await jobs.advance('60h')).filter(({ outcome }) => outcome === 'completed');
  expect(completed.map(({ result }) => result)).toEqual(['a', 'b', undefined]);
});

test('a job may wait 10,000 times, and then fails', async () => {
  const jobs = start();
  let waited = 0;
  const endless = job('endless', async (_, ctx) => {
    for (; ; waited++) await ctx.sleep('again', 0);
  });
  await endless.enqueue({});
  expect(await jobs.drain()).toMatchObject([{ outcome: 'failed', error: { code: 'UNSUPPORTED' } }]);
  expect(waited).toBe(10_000);
});

test('a bad duration, option or label is named', async () => {
  const jobs = start();
  const careless = job('careless', (_, ctx: any) =>
    Promise.all(
      [ctx.sleep('3d'), ctx.sleep('nap', 'soon'), ctx.waitFor('m', { timout: 1 }), ctx.waitFor('')].map((wait) =>
        wait.catch(({ code }) => code),
      ),
    ),
  );
  const { id } = await careless.enqueue({});
  await expect(JR.send(id, '')).rejects.toThrow(/label/);
  expect((await jobs.drain())[0]!.result).toEqual(Array(4).fill('INVALID_OPTION'));
});
