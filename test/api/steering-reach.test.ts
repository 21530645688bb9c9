// Steering where it is hardest to reach: storages that lack it, an empty namespace, threads, crashes and the test kit.
import { JR, RetryJob } from 'job-reactor';
import { Monitor } from 'job-reactor/monitor';
import { testReactor } from 'job-reactor/testing';
import { expect, test } from 'vitest';
import { MemoryStorage } from '../../dist/storage/index.js';
import { runJr, startApp as startCliApp } from '../cli/support.ts';
import { eachStorage, freePort, onCleanup, startJrNode, until } from '../support/index.ts';
import { define, failureOf, range, reactor, untilState } from '../support/rig.ts';

test('a storage without the feature refuses to be steered', async () => {
  const memory = new MemoryStorage();
  const storage = { open: async (options) => ({ ...(await memory.open(options)), features: undefined }) };
  const name = define(() => {
    throw new RetryJob({ after: 1, throttle: true });
  });
  const app = reactor({ storage });
  await app.startNode();
  const monitor = app.monitor();
  for (const call of [
    () => monitor.pauseJobs({ name }),
    () => monitor.resumeJobs({ name }),
    () => monitor.setLimits({ name }, { concurrency: 1 }),
    () => monitor.pauseSchedule('tick'),
    () => monitor.resumeSchedule('tick'),
    () => app.call(name),
  ])
    expect(await failureOf(call())).toMatchObject({ code: 'UNSUPPORTED', message: expect.stringMatching(/steering/) });
  expect(await monitor.overrides()).toEqual([]);
});

test('the test kit drives pauses, throttles, overrides and paused schedules on its clock', async () => {
  let refusals = 1;
  const name = define(() => {
    if (refusals-- > 0) throw new RetryJob({ after: '1d', throttle: true });
  });
  const tick = define(() => {});
  await using kit = testReactor({ now: '2030-01-01T00:00Z', concurrency: 1, logLevel: 'silent' });
  const monitor = JR.monitor();
  const startsIn = async (span: string) =>
    (await kit.advance(span)).map(({ startedAt }) => startedAt.toISOString().slice(8, 16));

  await monitor.pauseJobs({ name }, { for: '2d' });
  await monitor.setLimits({ name }, { rateLimit: { max: 1, per: '1h' } });
  for (const _ of range(2)) await JR.enqueue(name);
  expect(await startsIn('9d')).toEqual(['03T00:00', '04T00:00', '04T01:00']);

  await JR.schedule('daily', tick, {}, { cron: '0 9 * * *' });
  await monitor.pauseSchedule('daily');
  expect(await startsIn('3d')).toEqual([]);
  await monitor.resumeSchedule('daily');
  expect(await startsIn('2d')).toEqual(['13T09:00', '14T09:00']);
});

const JOBS = `
import { job, RetryJob } from 'job-reactor';
job('api', { defer: true }, () => { throw new RetryJob({ after: '1h', throttle: true }); });
`;

eachStorage((storage) => {
  if (storage.kind === 'redis') {
    test('a pause of an empty namespace reaches the shards that it gets later', async () => {
      const name = define(() => {});
      const monitor = await Monitor.connect(storage.settings.storage, { namespace: storage.settings.namespace });
      onCleanup(() => monitor.close());
      await monitor.pauseJobs({ name });
      const app = reactor({ ...storage.settings, shards: 3 });
      await app.enqueueMany(range(12).map(() => ({ name })));
      await (await app.startNode()).drained();
      expect(await monitor.counts()).toMatchObject({ ready: 12 });
    });
  }

  test("a thread's throttle, a pause and an override outlive a crash, and the metrics show them", async () => {
    const { app, options } = await startCliApp(storage.settings, { 'reactor_jobs/api.js': JOBS });
    const monitor = app.monitor();
    const first = await startJrNode(['--name', 'first'], options);
    await untilState(app, (await app.enqueue('api')).id, 'scheduled');
    await monitor.pauseJobs({ name: 'echo', group: 'acme' });
    await monitor.setLimits({ name: 'where' }, { concurrency: 2 });
    first.child.kill('SIGKILL');
    await until(() => app.nodes().length === 0);

    const port = await freePort();
    await startJrNode(['--name', 'second', '--metrics-port', String(port)], options);
    const receipts = await app.enqueueMany([{ name: 'api' }, { name: 'echo', options: { group: 'acme' } }]);
    await app.call('echo', {}, { priority: 1 });
    const jobs = await Promise.all(receipts.map(({ id }) => monitor.load(id)));
    expect(jobs.map((job) => job?.blocked?.reason)).toEqual(['throttled', 'jobs-paused']);
    const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    expect(metrics.match(/^jr_overrides\{.*\} 1$/gm)).toHaveLength(3);
    expect(metrics).not.toContain('acme');
  });
});

test('jr pauses, limits and lists', async () => {
  const { app, options } = await startCliApp({ storage: 'memory' });
  const jr = async (line: string) => (await runJr(line.split(' '), options)).stdout;
  await app.schedule('tick', 'where', {}, { period: '1h', after: '1h' });
  expect(await jr('pause --name echo --group acme --for 2h')).toMatch(/"echo" of the group "acme" are paused for 2h/);
  expect(await jr('limits --name where --concurrency 2 --rate 10/s')).toMatch(/have their new limits/);
  expect(await jr('limits')).toMatch(/limits +where .*2 at once, 10 in 1s[^]*pause +echo +acme/);
  expect(await jr('stats')).toMatch(/Overrides:? +1 pause, 1 overridden limit/);
  expect(await jr('unpause --name echo --group acme')).toMatch(/active again/);
  expect(JSON.parse(await jr('schedules pause tick --json'))).toEqual({ id: 'tick', paused: true, changed: true });
  expect(await app.monitor().overrides()).toMatchObject([{ kind: 'limits' }]);
});
