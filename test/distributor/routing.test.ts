import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { addNode, define, failureOf, gate, range, startApp, startNode, untilState } from '../support/rig.ts';
import { eachStorage, startProxy, until } from '../support/index.ts';

let ran: Array<{ n: number; node: string }>;
let hold: ReturnType<typeof gate>;
beforeEach(() => void ([ran, hold] = [[], gate()]));

const where = define(async ({ n, held, ms, failures = 0 }, { node, attempt }) => {
  ran.push({ n, node });
  if (held) await hold;
  if (ms) await sleep(ms);
  if (attempt <= failures) throw new Error('again');
  return node;
});
const countOn = (name: string) => ran.filter(({ node }) => node === name).length;

eachStorage((storage) => {
  const onRedis = (name: string, body: () => Promise<void>) => storage.kind === 'redis' && test(name, body);

  describe.each(storage.kind === 'redis' ? [true, false] : [false])('in an app with storage: %s', (hasStorage) => {
    async function startFleet(nodes: Record<string, object>, settings = {}) {
      const app = await startApp({ ...(hasStorage && storage.settings), ...settings });
      const add = (name: string, own = {}) => addNode(app, { ...storage.settings, ...own, name });
      await Promise.all(Object.entries(nodes).map(([name, own]) => add(name, own)));
      return { app, add };
    }

    test('Greedy node: two nodes of one slot share ten jobs', async () => {
      const { app } = await startFleet({ a: { concurrency: 1 }, b: { concurrency: 1 } });
      await Promise.all(range(10).map((n) => app.call(where, { n, ms: 300 })));
      expect(ran).toHaveLength(10);
      expect(Math.min(countOn('a'), countOn('b'))).toBeGreaterThanOrEqual(4);
    });

    test('a job goes to the node with the most free slots, and no node runs more than its slots', async () => {
      const { app } = await startFleet({ small: { concurrency: 2 }, large: { concurrency: 6 } });
      async function round() {
        let slowest = 0;
        for (const n of range(4)) {
          const since = performance.now();
          await app.enqueue(where, { n, held: true });
          slowest = Math.max(slowest, performance.now() - since);
        }
        await until(() => ran.length === 4);
        return slowest;
      }
      // An app with storage passes over a node whose receipt takes 50 ms, so a round with such a wait is made again.
      while ((await round()) >= (hasStorage ? 45 : Infinity)) {
        hold.open();
        await until(async () => (await app.monitor().counts()).running === 0);
        await until(() => app.nodes().reduce((sum, { free }) => sum + free, 0) === 8);
        [ran, hold] = [[], gate()];
      }
      expect(countOn('large')).toBe(4);
      await app.enqueueMany(range(10).map((n) => ({ name: where, args: { n, held: true } })));
      await until(() => ran.length >= 8 && app.nodes().every(({ free }) => free === 0));
      expect([countOn('small'), countOn('large')]).toEqual([2, 6]);
    });

    test('node prefers that node; another runs the job if it is absent or full', async () => {
      const { app } = await startFleet({ a: { concurrency: 1 }, b: {} });
      for (const _ of range(5)) expect(await app.call(where, {}, { node: 'a' })).toBe('a');
      expect(await app.call(where, {}, { node: 'a', after: '20ms' })).toBe('a');
      expect(await app.call(where, {}, { node: 'absent' })).toMatch(/^[ab]$/);
      await until(() => app.nodes().every(({ free }) => free > 0));
      await app.enqueue(where, { held: true }, { node: 'a', strictNode: true });
      await until(() => ran.length === 8);
      expect(await app.call(where, {}, { node: 'a' })).toBe('b');
    });

    // On memory, these go to one node at once, and wait there.
    onRedis('a timed or keyed job does not wait for a full node', async () => {
      const { app } = await startFleet({ a: { concurrency: 1 }, b: {} });
      await app.enqueue(where, { held: true }, { node: 'a', strictNode: true });
      await until(() => ran.length);
      for (const n of range(8))
        expect(await app.call(where, {}, n % 2 ? { after: '1ms' } : { id: `n${n}`, node: 'a' })).toBe('b');
    });

    test('strictNode waits for a node that is absent or full, and holds up no other job', async () => {
      const { app, add } = await startFleet({ other: {} });
      const strict = { node: 'chosen', strictNode: true };
      const results = [app.call(where, { held: true }, strict), app.call(where, {}, strict)];
      expect(await app.call(where)).toBe('other');
      await add('chosen', { concurrency: 1 });
      await until(() => countOn('chosen'));
      expect(await app.call(where)).toBe('other');
      hold.open();
      expect(await Promise.all(results)).toEqual(['chosen', 'chosen']);
    });

    test('alwaysUseSpecifiedNode makes strictNode the default', async () => {
      const { app, add } = await startFleet({ other: {} }, { alwaysUseSpecifiedNode: true });
      const strict = app.call(where, {}, { node: 'chosen' });
      expect(await app.call(where, {}, { node: 'chosen', strictNode: false })).toBe('other');
      await add('chosen');
      expect(await strict).toBe('chosen');
    });

    test('a node on an unused queue is reserved for the jobs that name it', async () => {
      const { app } = await startFleet({ reserved: { queues: 'unused' }, usual: { concurrency: 1 } });
      await Promise.all(range(10).map((n) => app.call(where, { n })));
      expect(countOn('usual')).toBe(10);
      expect(await app.call(where, {}, { node: 'reserved' })).toBe('reserved');
    });

    test('notNode holds from the backlog, after a delay and on every retry', async () => {
      const { app, add } = await startFleet({ a: {}, b: {} });
      const options = [{ notNode: ['a', 'b'] }, { not_node: ['b', 'a'], after: '10ms' }];
      const results = Promise.all(range(6).map((n) => app.call(where, { n, failures: 2 }, options[n % 2])));
      expect(await app.call(where, {}, { notNode: 'a' })).toBe('b');
      await add('c', { concurrency: 1 });
      await results;
      expect([countOn('a'), countOn('b'), countOn('c')]).toEqual([0, 1, 18]);
    });

    test('a node that starts late shares the backlog', async () => {
      const { app, add } = await startFleet({ early: { concurrency: 2 } });
      await app.enqueueMany(range(20).map((n) => ({ name: where, args: { n, held: n < 2 } })));
      await add('late', { concurrency: 2 });
      await until(() => ran.length === 20);
      expect([countOn('early'), countOn('late')]).toEqual([2, 18]);
    });

    test('no job overtakes an older one, while slots free up and fill', async () => {
      const { app } = await startFleet({ only: { concurrency: 3 } });
      const receipts: Array<Promise<unknown>> = [];
      for (const n of range(600)) {
        receipts.push(app.enqueue(where, { n, ms: n % 5 ? 0 : 1 }));
        if (n % 11 === 0) await Promise.all(receipts);
        else if (n % 3 === 0) await new Promise(setImmediate);
      }
      await until(() => ran.length === 600);
      expect(ran.map(({ n }) => n)).toEqual(range(600));
    });

    onRedis('a keyed job does not overtake the backlog', async () => {
      const { app } = await startFleet({ only: { concurrency: 1 } });
      for (const n of range(4)) await app.enqueue(where, { n, held: true });
      await app.enqueue(where, { n: 4 }, { id: 'mine' });
      hold.open();
      await until(() => ran.length === 5);
      expect(ran.map(({ n }) => n)).toEqual(range(5));
    });

    test('the backlog runs by priority, then by age', async () => {
      const { app, add } = await startFleet({}, { queuePriorities: { urgent: -3 } });
      const options = [
        { priority: 1 },
        {},
        { queue: 'urgent' },
        {},
        { priority: -9 },
        { queue: 'urgent', priority: 2 },
      ];
      for (const [n, each] of options.entries()) await app.enqueue(where, { n }, each);
      await add('only', { concurrency: 1 });
      await until(() => ran.length === 6);
      expect(ran.map(({ n }) => n)).toEqual([4, 2, 1, 3, 0, 5]);
    });

    test('with no node, the receipt says whether only the app has the job, and stop returns such jobs', async () => {
      const { app } = await startFleet({});
      const { id, held } = await app.enqueue(where, { n: 1 });
      expect(held).toBe(!hasStorage);
      expect(await app.stop()).toEqual({ unsent: hasStorage ? [] : [{ id, name: where, args: { n: 1 } }] });
    });

    test('stop passes the backlog to the nodes, and timed jobs outlive the app', async () => {
      const { app } = await startFleet({ only: { concurrency: 1 } });
      await app.enqueue(where, { n: 9 }, { after: '300ms' });
      for (const n of range(5)) void app.enqueue(where, { n, held: true });
      expect(await app.stop()).toEqual({ unsent: [] });
      hold.open();
      await until(() => ran.length === 6);
    });
  });

  test('JR.nodes lists the connected nodes, and events tell of each change', async () => {
    const app = await startApp(storage.settings);
    const events: string[] = [];
    app.on('node:connected', ({ name }) => events.push(`+${name}`));
    app.on('node:disconnected', ({ name }) => events.push(`-${name}`));
    expect(app.nodes()).toEqual([]);
    const node = await addNode(app, { ...storage.settings, name: 'a', concurrency: 7, queues: ['mail'] });
    const jobs = expect.arrayContaining([where]);
    expect(app.nodes()).toMatchObject([{ name: 'a', concurrency: 7, queues: ['mail'], pid: process.pid, jobs }]);
    await node.stop({ timeout: 5 });
    await until(() => events.length === 2);
    expect([app.nodes(), events]).toEqual([[], ['+a', '-a']]);
  });

  test('an idle app and node do not poll, however many jobs are scheduled', async () => {
    const redis = storage.redis && (await startProxy(storage.redis.port));
    const settings = { ...storage.settings, ...(redis && { storage: `redis://${redis.address}/0` }) };
    const app = await startApp(settings);
    const link = await startProxy(app.port);
    await addNode(app, { ...settings, name: 'idle', distributors: link.address });
    await app.enqueueMany(range(1000).map((n) => ({ name: where, options: { after: 3600 + n } })));
    await sleep(300);
    const scripts = async () => {
      const stats = (await storage.redis?.cli('info', 'commandstats')) ?? '';
      return [...stats.matchAll(/cmdstat_eval\w*:calls=(\d+)/g)].reduce((sum, [, calls]) => sum + Number(calls), 0);
    };
    const [began, bytes, calls] = [Date.now(), link.bytes.toServer + link.bytes.toClient, await scripts()];
    await sleep(1000);
    const [moreCalls, moreBytes] = [(await scripts()) - calls, link.bytes.toServer + link.bytes.toClient - bytes];
    // Pings and the lease's renewal, each about twice a second, are all there is.
    const beats = (Date.now() - began) / 500 + 2;
    expect(moreCalls).toBeLessThanOrEqual(beats);
    expect(moreBytes).toBeLessThanOrEqual(beats * 100);
  });
});

test('at maxHeldJobs, enqueue waits for room', async () => {
  const app = await startApp({ maxHeldJobs: 3 });
  let accepted = 0;
  const receipts = Promise.all(range(10).map((n) => app.enqueue(where, { n }).then(() => accepted++)));
  await until(() => accepted >= 3);
  await sleep(50);
  expect(accepted).toBe(3);
  await startNode({ distributors: app.address, concurrency: 1 });
  await receipts;
  await until(() => ran.length === 10);
  expect(ran.map(({ n }) => n)).toEqual(range(10));
});

test('with no room within enqueueTimeout, enqueue rejects with the id, and the job never runs', async () => {
  const app = await startApp({ maxHeldJobs: 1, enqueueTimeout: '300ms' });
  await app.enqueue(where, { n: 1 });
  const error = await failureOf(app.enqueue(where, { n: 2 }));
  expect(error).toMatchObject({ code: 'ENQUEUE_TIMEOUT', id: expect.any(String) });
  expect(error.message).toContain('maxHeldJobs');
  await startNode({ distributors: app.address });
  await until(() => ran.length);
  await app.enqueue(where, { n: 3 }, { id: error.id }).catch(() => {});
  await until(() => ran.length > 1);
  expect(ran.map(({ n }) => n)).toEqual([1, 3]);
});

test('a held job can be seen and cancelled, and its delay counts from the enqueue', async () => {
  const app = await startApp();
  const [doomed, timed] = [await app.enqueue(where, { n: 1 }), await app.enqueue(where, { n: 2 }, { after: '1h' })];
  const { runAt } = await untilState(app, timed.id, 'scheduled');
  expect(await app.cancel(doomed.id)).toBe(true);
  await addNode(app, { name: 'late' });
  await app.call(where, { n: 3 });
  expect(ran.map(({ n }) => n)).toEqual([3]);
  expect(await untilState(app, timed.id, 'scheduled')).toMatchObject({ runAt });
});
