import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError, PauseJob, RetryJob } from 'job-reactor';
import { describe, expect, test } from 'vitest';
import { define, deploy as deployOn, gate, type Plan, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, startProxy, until } from '../support/index.ts';

/** The most starts in any span of `ms`. */
const busiest = (starts: number[], ms: number) =>
  Math.max(...starts.map((from) => starts.filter((at) => at >= from && at < from + ms).length));

function meter() {
  const seen = {
    now: 0,
    peak: 0,
    async during(work: Promise<unknown>) {
      seen.peak = Math.max(seen.peak, ++seen.now);
      await work;
      seen.now--;
    },
  };
  return seen;
}

eachStorage((storage) => {
  describe.each(storage.kind === 'redis' ? [1, 3] : [1])('with %i shards', (shards) => {
    const deploy = (plan: Plan = {}) => deployOn(storage, { shards, ...plan });

    test('Rate burst: one job, then 30 at the end of its second, start at most ten in any second', async () => {
      const starts: number[] = [];
      const name = define({ rateLimit: { max: 10, per: '1s' } }, () => starts.push(Date.now()));
      const { app, apps } = await deploy({ apps: 2, nodes: 3 });
      await app.call(name);
      await sleep(950);
      await Promise.all(upTo(30).map((n) => apps[n % 2]!.call(name)));

      expect(starts).toHaveLength(31);
      expect(busiest(starts, 1000)).toBe(10);
    });

    test('Rate burst: time with all nodes down earns no extra starts', async () => {
      const starts: number[] = [];
      const name = define({ rateLimit: { max: 5, per: '300ms' } }, () => starts.push(Date.now()));
      const site = await deploy({ nodes: 3 });
      await site.app.call(name);
      await Promise.all(site.nodes.map((node) => node.stop()));
      const calls = upTo(15).map(() => site.app.call(name));
      await sleep(700);
      await Promise.all(['a', 'b', 'c'].map((each) => site.addNode({ name: each })));
      await Promise.all(calls);

      expect(busiest(starts, 300)).toBe(5);
    });

    // A memory node's window ends with it.
    if (storage.kind === 'redis')
      test('a rate limit holds when its node is replaced in the middle of a window', async () => {
        const starts: number[] = [];
        const name = define({ rateLimit: { max: 1, per: '700ms' } }, () => starts.push(Date.now()));
        const site = await deploy();
        await site.app.call(name);
        const second = site.app.call(name);
        await site.addNode();
        await site.nodes[0]!.stop();
        await second;

        expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(700);
      });

    if (storage.kind === 'redis')
      test('a start that a slow Redis delays counts from when it happens', async () => {
        const proxy = await startProxy(storage.redis!.port);
        const starts: number[] = [];
        const name = define({ rateLimit: { max: 1, per: '1.5s' } }, () => {
          starts.push(Date.now());
          proxy.lag = 0;
        });
        const site = await deploy({ nodes: 0 });
        await site.addNode({ storage: `redis://${proxy.address}` });
        proxy.lag = 600;
        await Promise.all([site.app.call(name), site.app.call(name)]);

        expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(1500);
      });

    if (storage.kind === 'redis')
      test.each([{ concurrency: 10 }, { rateLimit: { max: 10, per: '1s' } }])(
        'jobs under %j start although every answer of Redis is slow',
        async (limits) => {
          const proxy = await startProxy(storage.redis!.port);
          const name = define(limits, ({ n }) => n);
          const site = await deploy({ nodes: 0 });
          await site.addNode({ storage: `redis://${proxy.address}` });
          // Longer than a claim waits for a permit from another shard.
          proxy.lag = 300;
          expect(await Promise.all(upTo(6).map((n) => site.app.call(name, { n })))).toEqual(upTo(6));
          proxy.lag = 0;
        },
      );

    test('jobs that name one rate limit share it, and a retry counts as a start', async () => {
      const starts: number[] = [];
      const options = { rateLimit: { max: 2, per: '150ms', name: `api-${storage.settings.namespace}` }, backoff: 0 };
      const names = upTo(3).map(() =>
        define(options, (_, { attempt }) => {
          starts.push(Date.now());
          if (attempt === 1) throw new Error('once more');
        }),
      );
      const { app } = await deploy({ nodes: 3 });
      await Promise.all(names.map((name) => app.call(name)));

      expect(starts).toHaveLength(6);
      expect(busiest(starts, 150)).toBeLessThanOrEqual(2);
    });

    test('concurrency holds over all apps and nodes, and is used in full', async () => {
      const seen = meter();
      const full = gate();
      const name = define({ concurrency: 3 }, () => seen.during(full.opened.then(() => sleep(5))));
      const { apps } = await deploy({ apps: 2, nodes: 3 });
      const calls = upTo(60).map((n) => apps[n % 2]!.call(name));
      await until(() => seen.now >= 3);
      full.open();
      await Promise.all(calls);

      expect(seen.peak).toBe(3);
    });

    test('concurrency holds for jobs that jobs enqueue', async () => {
      const seen = meter();
      let ended = 0;
      const name = define({ concurrency: 1 }, () => seen.during(sleep(10)).then(() => ended++));
      const starter = define({}, (_, ctx) => ctx.enqueue(name));
      const { app } = await deploy({ nodes: 3 });
      await Promise.all(upTo(12).map(() => app.call(starter)));
      await until(() => ended === 12);

      expect(seen.peak).toBe(1);
    });

    test('a job that a limit keeps back is ready in storage, and takes no slot', async () => {
      const running = gate();
      const names = [define({ concurrency: 1 }, () => running.opened), define({ rateLimit: { max: 1, per: '1h' } })];
      const plain = define({}, () => 'ran');
      const { app, nodes } = await deploy({ concurrency: 2 });
      await app.enqueueMany(upTo(40).map((n) => ({ name: names[n % 2]!, options: { priority: -1 } })));
      await until(async () => (await app.monitor().counts()).ready === 38);

      expect(await app.call(plain)).toBe('ran');
      expect(nodes[0]!.health().running).toBe(1);
    });

    test('a permit comes back however its run ends', async () => {
      const ways: Record<string, () => unknown> = {
        failed: () => Promise.reject(new FatalError()),
        retrying: () => Promise.reject(new Error('later')),
        scheduled: () => Promise.reject(new RetryJob({ after: '1h' })),
        paused: () => Promise.reject(new PauseJob()),
        running: () => new Promise(() => {}),
        completed: () => 'ran',
      };
      const name = define({ concurrency: 1, backoff: '1h' }, ({ way }) => ways[way]!());
      const site = await deploy({ nodes: 2 });
      for (const way of ['failed', 'retrying', 'scheduled', 'paused'])
        await site.reaches((await site.app.enqueue(name, { way })).id, way);
      await site.reaches((await site.app.enqueue(name, { way: 'running' }, { timeout: '20ms' })).id, 'retrying');
      const { id } = await site.app.enqueue(name, { way: 'running' });
      await site.reaches(id, 'running');
      await site.app.cancel(id);

      expect(await site.app.call(name, { way: 'completed' })).toBe('ran');
    });

    test('limits count by group', async () => {
      const started: string[] = [];
      const running = gate();
      const atOnce = define({ concurrency: 2 }, ({ group }) => (started.push(group), running.opened));
      const rated = define({ rateLimit: { max: 1, per: '1h' } }, ({ group }) => started.push(group.toUpperCase()));
      const { app, apps } = await deploy({ apps: 2, nodes: 3 });
      for (const [n, group] of 'abcabcabcabc'.split('').entries())
        for (const name of [atOnce, rated]) await apps[n % 2]!.enqueue(name, { group }, { group });
      await until(() => started.length >= 9);

      expect(await app.monitor().counts()).toMatchObject({ running: 6, ready: 15 });
      expect(started.toSorted().join('')).toBe('ABCaabbcc');
    });

    test.each([
      ['no limit', {}],
      ['a limit', { concurrency: 1 }],
    ])("with %s, a tenant's 3,000 waiting jobs do not delay another's one", async (_, limits) => {
      const ran: string[] = [];
      const [first, rest] = [gate(), gate()];
      const name = define(limits, ({ group }) => {
        ran.push(group);
        return ran.length === 1 ? first.opened : ran.includes('small') && rest.opened;
      });
      const { app } = await deploy({ concurrency: 1 });
      await app.enqueueMany(upTo(3000).map(() => ({ name, args: { group: 'big' }, options: { group: 'big' } })));
      await app.enqueue(name, { group: 'small' }, { group: 'small' });
      first.open();
      await until(() => ran.includes('small'));

      expect(ran.indexOf('small')).toBeLessThanOrEqual(4);
    });

    test('groups take turns', async () => {
      let ran = '';
      const name = define({}, ({ group }) => (ran += group));
      const site = await deploy({ nodes: 0, concurrency: 1 });
      await site.app.enqueueMany(
        'aaaaabbbbbcccccddddd'.split('').map((group) => ({ name, args: { group }, options: { group } })),
      );
      await site.addNode();
      await until(() => ran.length === 20);

      // Shards take turns too, so a group that has one to itself comes round more often.
      if (shards === 1) expect(ran).toBe('abcd'.repeat(5));
      else expect(new Set(ran.slice(0, 9)).size).toBe(4);
    });

    test('with concurrency 1 each group runs in order, through failures, timeouts and RetryJob', async () => {
      const ran: Record<string, number[]> = { a: [], b: [], c: [] };
      const name = define({ concurrency: 1, backoff: '20ms' }, async ({ group, n }) => {
        const again = ran[group]!.includes(n);
        ran[group]!.push(n);
        if (!again && n === 2) throw new Error('once more');
        if (!again && n === 4) throw new RetryJob({ after: '20ms' });
        if (!again && n === 6) await new Promise(() => {});
      });
      const { app } = await deploy({ nodes: 3 });
      const call = (group: string, n: number) => app.call(name, { group, n }, { group, timeout: '200ms' });
      await Promise.all(upTo(9).flatMap((n) => Object.keys(ran).map((group) => call(group, n))));

      const inOrder = [0, 1, 2, 2, 3, 4, 4, 5, 6, 6, 7, 8];
      expect(ran).toEqual({ a: inOrder, b: inOrder, c: inOrder });
    });

    test('a group goes on once its head fails for good or is cancelled between attempts', async () => {
      const ran: number[] = [];
      const name = define({ concurrency: 1, backoff: '1h' }, ({ n }) => {
        if (ran.push(n) <= 2) throw n === 0 ? new FatalError() : new Error('later');
      });
      const site = await deploy({ nodes: 2 });
      const [, second] = await site.app.enqueueMany(upTo(4).map((n) => ({ name, args: { n }, options: { group: 7 } })));
      await site.reaches(second!.id, 'retrying');
      expect(ran).toEqual([0, 1]);
      await site.app.cancel(second!.id);

      await until(() => ran.length === 4);
      expect(ran).toEqual([0, 1, 2, 3]);
    });

    test('a group stays in order when its node stops in the middle of a job', async () => {
      const ran: number[] = [];
      const name = define({ concurrency: 1 }, ({ n }, { signal }) =>
        ran.push(n) === 3 ? sleep(60_000, 0, { signal }) : undefined,
      );
      const site = await deploy();
      const calls = upTo(6).map((n) => site.app.call(name, { n }, { group: 'account' }));
      await until(() => ran.length === 3);
      await site.addNode();
      await site.nodes[0]!.stop({ timeout: '100ms' });
      await Promise.all(calls);

      expect(ran).toEqual([0, 1, 2, 2, 3, 4, 5]);
    });

    if (shards > 1)
      test('a job whose group and key would each pick a shard is rejected', async () => {
        const { app } = await deploy();
        expect(await rejection(app.enqueue(define({}), {}, { group: 'a', unique: true }))).toMatchObject({
          code: 'UNSUPPORTED',
          message: expect.stringContaining('unique and group'),
        });
      });
  });
});
