import { Cluster, Redis } from 'ioredis';
import { Monitor } from 'job-reactor/monitor';
import { expect, test } from 'vitest';
import { NO_JOBS, startApp } from './support.ts';
import {
  eachStorage,
  freePort,
  onCleanup,
  startCluster,
  startJrNode,
  startRedis,
  tempProject,
  until,
} from '../support/index.ts';

test('jobs that the app holds can be seen and repaired before any node is up', async () => {
  const { jr, monitor, startNode, reaches, listed } = await startApp({}, false);
  const receipts = await jr.enqueueMany([
    { name: 'works', args: { n: 1 } },
    { name: 'works', args: { n: 2 } },
    { name: 'works', args: { n: 3 } },
    { name: 'works', options: { after: '1h' } },
    { name: 'works', options: { queue: 'mail' } },
  ]);
  expect(receipts.every(({ held }) => held)).toBe(true);
  const [kept, cancelled, destroyed, later, mail] = receipts.map(({ id }) => id);
  expect(await monitor.counts()).toEqual({ ...NO_JOBS, ready: 4, scheduled: 1 });
  expect(await listed({ search: '"n":2' })).toEqual([cancelled]);
  expect(await monitor.cancel(cancelled)).toBe(true);
  expect(await monitor.destroy(destroyed)).toBe(true);
  expect(await monitor.runNow(later)).toBe(true);
  expect(await monitor.pauseQueue('mail')).toBe(true);

  await startNode('worker_1');
  await Promise.all([reaches(kept, 'completed'), reaches(later, 'completed')]);
  expect(await monitor.counts()).toEqual({ ...NO_JOBS, completed: 2, cancelled: 1, ready: 1 });
  expect(await monitor.retry(cancelled)).toBe(true);
  expect(await monitor.resumeQueue('mail')).toBe(true);
  await Promise.all([reaches(cancelled, 'completed'), reaches(mail, 'completed')]);
});

eachStorage((storage) => {
  test('an app with no storage of its own sees and repairs the jobs of a jr-node', async () => {
    const port = await freePort();
    const { monitor, add, reaches } = await startApp({ port }, false);
    const cwd = tempProject({
      'reactor_jobs/remote.mjs': `import { FatalError, job } from 'job-reactor';
        let runs = 0;
        job('remote', () => { if (++runs === 1) throw new FatalError('far away'); });`,
    });
    await startJrNode(['--name', 'far', '--distributor', `127.0.0.1:${port}`], { cwd, env: storage.env });
    const id = await add('failed', 'remote');
    expect(await monitor.jobsFor('far')).toMatchObject([{ id, node: 'far', lastError: { message: 'far away' } }]);
    expect(await monitor.nodes()).toMatchObject([{ name: 'far', jobs: ['remote'] }]);
    expect(await monitor.bulk('retry')).toMatchObject({ changed: 1 });
    await reaches(id, undefined);
    await until(async () => (await monitor.history()).some(({ completed }) => completed === 1));
  });

  test('clear removes 100,000 jobs in short steps', async () => {
    const { monitor, addMany } = await startApp(storage.settings, false);
    for (let round = 0; round < 10; round++) await addMany(10_000, 'works', round % 2 ? { after: '1h' } : {});
    expect(await monitor.counts()).toEqual({ ...NO_JOBS, ready: 50_000, scheduled: 50_000 });

    const steps = [0];
    const { changed } = await monitor.clear({}, { onProgress: (progress) => steps.push(progress.changed) });
    expect(changed).toBe(100_000);
    expect(Math.max(...steps.slice(1).map((step, index) => step - steps[index]!))).toBe(500);
    expect(await monitor.counts()).toEqual(NO_JOBS);
    if (storage.redis) {
      expect(await storage.redis.cli('info', 'commandstats')).not.toMatch(/cmdstat_keys/);
      expect(Number(/used_memory:(\d+)/.exec(await storage.redis.cli('info', 'memory'))![1])).toBeLessThan(8e6);
    }
  }, 180_000);

  test('other work in the process goes on between the chunks of a bulk action', async () => {
    const { monitor, addMany } = await startApp(storage.settings, false);
    await addMany(2000, 'works');
    let turned = false;
    const turns: boolean[] = [];
    const onProgress = () => {
      turns.push(turned);
      turned = false;
      setImmediate(() => (turned = true));
    };
    await monitor.clear({}, { onProgress });
    expect(turns.slice(1, 4)).toEqual([true, true, true]);
  });
});

test('JR.monitor() does not bring a stopped app back', async () => {
  const { jr, monitor } = await startApp({}, false);
  await jr.stop();
  await expect(monitor.counts()).rejects.toMatchObject({ code: 'STOPPED' });
});

test('Monitor.connect points memory users to JR.monitor(), and names a Redis that is away', async () => {
  await expect(Monitor.connect('memory')).rejects.toThrow(/JR\.monitor\(\)/);
  const port = await freePort();
  const error = await Monitor.connect(`redis://:hunter2@127.0.0.1:${port}`).catch((caught) => caught);
  expect(error).toMatchObject({ code: 'STORAGE_UNAVAILABLE', message: expect.stringContaining(`127.0.0.1:${port}`) });
  expect(error.message).not.toContain('hunter2');
});

test('Monitor.connect takes a client, leaves it open, and keeps to its namespace', async () => {
  const redis = await startRedis();
  const { add } = await startApp({ storage: redis.url, namespace: 'shop' }, false);
  await add('ready', 'works');
  const client = new Redis(redis.url);
  onCleanup(() => client.disconnect());
  for (const [namespace, ready] of [
    ['shop', 1],
    ['other', 0],
  ] as const) {
    const monitor = await Monitor.connect(client, { namespace });
    expect(await monitor.counts()).toEqual({ ...NO_JOBS, ready });
    await monitor.close();
  }
  expect(await client.ping()).toBe('PONG');
});

test('Monitor.connect sees and repairs the jobs of every shard of a Cluster', async () => {
  const storage = new Cluster((await startCluster()).addresses);
  onCleanup(() => storage.disconnect());
  const { monitor, addMany, listed } = await startApp({ storage, shards: 6 }, {}, true);
  const ids = await addMany(60, 'fails', {}, () => ({ once: true }));
  await until(async () => (await monitor.counts()).failed === 60);
  expect((await listed({ limit: 7 })).toSorted()).toEqual(ids.toSorted());
  expect(await monitor.bulk('retry')).toMatchObject({ changed: 60 });
  await until(async () => (await monitor.counts()).completed === 60);
});

test('a monitor that connects first finds the jobs of an app that then sets up shards', async () => {
  const redis = await startRedis();
  const monitor = await Monitor.connect(redis.url);
  onCleanup(() => monitor.close());
  expect(await monitor.counts()).toEqual(NO_JOBS);
  expect(await monitor.cancel('unknown')).toBe(false);
  const { addMany } = await startApp({ storage: redis.url, shards: 4 }, false);
  const ids = await addMany(40, 'works');
  expect((await monitor.counts()).ready).toBe(40);
  for (const id of ids) expect(await monitor.cancel(id)).toBe(true);
});

test.each([
  ['Monitor.connect', true],
  ['JR.monitor', false],
])('in an outage calls to %s reject, a refused action never lands, and it recovers', async (_, connect) => {
  const redis = await startRedis({ aof: true });
  const { monitor, add, stateOf } = await startApp({ storage: redis.url, enqueueTimeout: '2s' }, false, connect);
  const [id, other] = [await add('ready', 'works'), await add('ready', 'works')];
  await redis.stop();
  for (const { reason } of (await Promise.allSettled([monitor.counts(), monitor.destroy(id)])) as any[])
    expect(reason.code).toMatch(/_UNAVAILABLE$/);
  await redis.start();
  await until(() => monitor.destroy(other));
  expect(await stateOf(id)).toBe('ready');
});
