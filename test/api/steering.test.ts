// Pauses, throttles and overrides, and paused schedules, through the public API.
import { createServer } from 'node:http';
import { type JobReactor, job, jobErrback, RetryJob, type Settings } from 'job-reactor';
import { webhookJob } from 'job-reactor/webhook';
import { describe, expect, test } from 'vitest';
import { eachStorage, freePort, onCleanup, until } from '../support/index.ts';
import { addNode, define, failureOf, freshName, gate, range, startApp, untilState } from '../support/rig.ts';

const echo = define((args) => args);

async function blockedOf(app: JobReactor, id: string) {
  return until(async () => (await app.monitor().load(id))?.blocked);
}

/** A job whose runs each wait for `release`, and that notes how many ran at once. */
function overlapping(options = {}) {
  const seen = { running: 0, most: 0, done: 0, release: gate() };
  const name = define(options, async () => {
    seen.most = Math.max(seen.most, ++seen.running);
    await seen.release;
    await new Promise((resolve) => setImmediate(resolve));
    seen.running--;
    seen.done++;
  });
  return { name, seen };
}

eachStorage((storage) => {
  describe.each(storage.kind === 'redis' ? [1, 3] : [1])('with %i shards', (shards) => {
    const settings = (): Settings => ({ ...storage.settings, shards });

    async function startFleet(size: number) {
      const app = await startApp(settings());
      const start = (name: string) => addNode(app, { ...settings(), name });
      const nodes = await Promise.all(range(size).map((n) => start(`n${n}`)));
      /** Later jobs have run on every node, so each has passed over those that were enqueued before. */
      const passOver = async (names = nodes.map(({ name }) => name)) => {
        for (const node of names)
          await Promise.all(range(6).map(() => app.call(echo, {}, { node, strictNode: true, priority: 1 })));
      };
      return { app, nodes, start, passOver, monitor: app.monitor() };
    }

    test('a pause holds the jobs of a name, a group or both, and no others', async () => {
      const ran: string[] = [];
      const [a, b] = ['a', 'b'].map((letter) => define(({ group }) => void ran.push(`${letter}${group ?? ''}`)));
      const c = define(({ group }) => void ran.push(`c${group ?? ''}`));
      const { app, monitor, passOver } = await startFleet(2);
      const pauses = [{ name: a }, { group: 1 }, { name: b, group: 2 }];
      for (const jobs of pauses) expect(await monitor.pauseJobs(jobs)).toBe(true);
      expect(await monitor.pauseJobs({ group: '1' })).toBe(false);
      const ids = [];
      for (const name of [a!, b!, c])
        for (const group of [undefined, 1, 2]) ids.push((await app.enqueue(name, { group }, { group })).id);
      await until(() => ran.length >= 3);
      await passOver();
      expect(ran.toSorted()).toEqual(['b', 'c', 'c2']);
      expect(await blockedOf(app, ids[0]!)).toEqual({ reason: 'jobs-paused', message: `the jobs "${a}" are paused` });
      expect((await blockedOf(app, ids[4]!)).message).toBe('the jobs of the group "1" are paused');
      expect(await monitor.overrides()).toHaveLength(3);

      expect(await monitor.resumeJobs({ name: b })).toBe(false);
      for (const jobs of pauses) expect(await monitor.resumeJobs(jobs)).toBe(true);
      await until(() => ran.length === 9);
      expect(await monitor.overrides()).toEqual([]);
    });

    test('jobs keep their order through a pause, which ends by itself if it has a time', async () => {
      const ran: number[] = [];
      const name = define(({ n }) => void ran.push(n));
      const { app, monitor, passOver } = await startFleet(1);
      // Only a group's jobs share a shard, and so an order.
      const options = shards > 1 ? { group: 'g' } : {};
      await monitor.pauseJobs({ name });
      for (const n of range(20)) await app.enqueue(name, { n }, options);
      await passOver();
      expect(ran).toEqual([]);
      expect(await monitor.pauseJobs({ name }, { for: '100ms' })).toBe(true);
      for (const n of range(20)) await app.enqueue(name, { n: 20 + n }, options);
      await until(() => ran.length === 40);
      expect(ran).toEqual(range(40));
      expect(await monitor.overrides()).toEqual([]);
    });

    test('after a 429 no node starts a job that shares the rate limit', async () => {
      let calls = 0;
      const rateLimit = { max: 1000, per: '1s', name: freshName('api') };
      const refused = define({ rateLimit }, () => {
        throw new RetryJob({ after: '1h', throttle: true });
      });
      const sibling = define({ rateLimit }, () => calls++);
      const { app, monitor, passOver } = await startFleet(3);
      const { id } = await app.enqueue(refused);
      expect(await untilState(app, id, 'scheduled')).toMatchObject({ attempts: [] });
      await passOver();
      const receipts = await app.enqueueMany(range(12).map(() => ({ name: sibling })));
      await passOver();
      expect(calls).toBe(0);
      expect(await blockedOf(app, receipts[0]!.id)).toMatchObject({ reason: 'throttled' });
      const [throttle] = await monitor.overrides();
      expect(throttle).toMatchObject({ kind: 'throttle', name: rateLimit.name });
      expect((+throttle!.until! - Date.now()) / 60_000).toBeCloseTo(60, 0);
    });

    test("a throttle stops its tenant on every node, and no other tenant's jobs", async () => {
      const ran: string[] = [];
      const name = define(({ group, refuses }) => {
        if (refuses) throw new RetryJob({ after: '1h', throttle: true });
        ran.push(group);
      });
      const { app, nodes, start, passOver } = await startFleet(3);
      await untilState(app, (await app.enqueue(name, { refuses: true }, { group: 'slow' })).id, 'scheduled');
      const names = [...nodes, await start('late')].map((node) => node.name);
      await passOver(names);
      for (const node of names)
        for (const group of ['slow', 'fast', undefined])
          await app.enqueue(name, { group: group ?? 'none' }, { group, node, strictNode: true });
      await until(() => ran.length >= 8);
      await passOver(names);
      expect(ran.toSorted()).toEqual([...Array(4).fill('fast'), ...Array(4).fill('none')]);
    });

    test("an errback's throttle lasts for the backoff, and then the jobs go on", async () => {
      const starts: number[] = [];
      const name = define({ backoff: '200ms', concurrency: 1 }, () => {
        if (starts.push(Date.now()) === 1) throw new Error('429');
      });
      jobErrback(name, () => {
        throw new RetryJob({ throttle: true });
      });
      const { app } = await startFleet(1);
      await app.enqueueMany(range(3).map(() => ({ name, options: { group: 'g' } })));
      await until(() => starts.length === 4);
      expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(150);
    });

    test('an override limits a job that has no limits over all nodes, with the jobs that already wait', async () => {
      const { name, seen } = overlapping();
      const { app, monitor, passOver } = await startFleet(3);
      await monitor.pauseJobs({ name });
      for (const _ of range(9)) await app.enqueue(name);
      await passOver();
      expect(await monitor.setLimits({ name }, { concurrency: 2 })).toBe(true);
      expect(await monitor.setLimits({ name }, { concurrency: 2 })).toBe(false);
      await passOver();
      await monitor.resumeJobs({ name });
      const receipts = await app.enqueueMany(range(9).map(() => ({ name })));
      await until(() => seen.running >= 2);
      await passOver();
      expect((await blockedOf(app, receipts.at(-1)!.id)).message).toMatch(/limit of 2 is reached, by an override/);
      seen.release.open();
      await until(() => seen.done === 18);
      expect(seen.most).toBe(2);
    });

    test("an override raises a limit at once, a group's goes first, and null brings the definition back", async () => {
      const { name, seen } = overlapping({ concurrency: 1 });
      const { app, monitor, passOver } = await startFleet(2);
      const settlesAt = async (running: number) => {
        await until(() => seen.running >= running);
        await passOver();
        expect(seen.running).toBe(running);
      };
      await app.enqueueMany(range(10).map((n) => ({ name, options: { group: n % 2 } })));
      await settlesAt(2);
      await monitor.setLimits({ name }, { concurrency: 2 });
      await settlesAt(4);
      await monitor.setLimits({ name, group: 1 }, { concurrency: 4, rateLimit: { max: 1, per: '1h' } });
      await settlesAt(5);
      expect(await monitor.overrides()).toMatchObject([
        { kind: 'limits', name, group: '1', concurrency: 4, rateLimit: { max: 1, per: 3600 } },
        { kind: 'limits', name, group: undefined, concurrency: 2, since: expect.any(Date) },
      ]);
      for (const group of [undefined, 1]) expect(await monitor.setLimits({ name, group }, null)).toBe(true);
      expect(await monitor.setLimits({ name }, null)).toBe(false);
      seen.release.open();
      await until(() => seen.done === 10);
      expect(seen.most).toBe(5);
    });

    test('jobs that are running count against a new limit, and give it back', async () => {
      const { name, seen } = overlapping();
      const { app, monitor, passOver } = await startFleet(2);
      await app.enqueue(name, {}, { group: 'g' });
      await until(() => seen.running === 1);
      await monitor.setLimits({ name }, { concurrency: 1 });
      for (const _ of range(3)) await app.enqueue(name, {}, { group: 'g' });
      await passOver();
      seen.release.open();
      await until(() => seen.done === 4);
      expect(seen.most).toBe(1);
    });

    test('nothing is forgotten when the nodes and then the app are replaced', async () => {
      let runs = 0;
      const name = define(() => runs++);
      const { app, monitor, nodes, start } = await startFleet(1);
      await monitor.pauseJobs({ name });
      await monitor.pauseJobs({ group: 'lifted' });
      await monitor.resumeJobs({ group: 'lifted' });
      await monitor.setLimits({ name: 'other' }, { concurrency: 3 });
      await app.schedule('tick', name, {}, { period: '1h', after: '1h' });
      await monitor.pauseSchedule('tick');
      await app.enqueue(name);
      await nodes[0]!.stop();
      await start('second');
      await app.stop();

      const next = await startApp({ ...settings(), port: app.port });
      await until(() => next.nodes().length === 1);
      await next.schedule('tick', name, {}, { period: '10ms' });
      await addNode(next, { ...settings(), name: 'third' });
      await next.enqueue(name, {}, { node: 'third', strictNode: true });
      await next.call(echo, {}, { node: 'third', strictNode: true, priority: 1 });
      expect(await next.monitor().overrides()).toMatchObject([{ concurrency: 3 }, { kind: 'pause', name }]);
      expect(await next.monitor().schedules()).toMatchObject([{ id: 'tick', paused: true, state: 'paused' }]);
      expect(runs).toBe(0);
      await next.monitor().resumeJobs({ name });
      await until(() => runs === 2);
    });

    test('a paused schedule finishes its run, skips its slots, and goes on when resumed', async () => {
      const { name, seen } = overlapping();
      const { app, monitor, passOver } = await startFleet(1);
      await app.schedule('tick', name, {}, { period: '50ms' });
      await until(() => seen.running === 1);
      expect([await monitor.pauseSchedule('tick'), await monitor.pauseSchedule('tick')]).toEqual([true, false]);
      seen.release.open();
      const { finishedAt, pauseReason } = await untilState(app, 'tick', 'paused');
      expect(pauseReason).toBe('its schedule is paused');
      await until(() => Date.now() > +finishedAt! + 120);
      await passOver();
      expect([seen.done, await monitor.resume('tick')]).toEqual([1, false]);
      expect([await monitor.resumeSchedule('tick'), await monitor.resumeSchedule('tick')]).toEqual([true, false]);
      await until(() => seen.done >= 3);
      expect(await monitor.schedules()).toMatchObject([{ paused: false }]);

      const { id } = await app.enqueue(name, {}, { after: '1h' });
      for (const other of [id, 'absent'])
        expect([await monitor.pauseSchedule(other), await monitor.resumeSchedule(other)]).toEqual([false, false]);
    });

    test('a node counts as drained beside paused jobs, and not beside those that an override holds back', async () => {
      let runs = 0;
      const name = define({ concurrency: 5 }, () => runs++);
      const slow = define(() => runs++);
      const { app, monitor, nodes } = await startFleet(1);
      await monitor.pauseJobs({ group: 'held' });
      await monitor.setLimits({ name: slow }, { rateLimit: { max: 1, per: '100ms' } });
      await app.enqueueMany([{ name, options: { group: 'held' } }, ...range(3).map(() => ({ name: slow }))]);
      await nodes[0]!.drained();
      expect(runs).toBe(3);
    });
  });

  test("a webhook's 429 throttles its group, fails its attempt, and leaves other deliveries alone", async () => {
    const paths: string[] = [];
    const server = createServer((request, response) => {
      paths.push(request.url!);
      response
        .writeHead(request.url === '/ok' ? 204 : Number(request.url!.slice(1)), { 'retry-after': '999999' })
        .end();
    });
    const port = await freePort();
    await new Promise<void>((resolve) => server.listen(port, '127.0.0.1', resolve));
    onCleanup(() => void server.close());
    const { name } = webhookJob(freshName(), { allowPrivate: true });
    const app = await startApp(storage.settings);
    await addNode(app, { ...storage.settings, name: 'worker' });
    const args = (path: string) => ({ url: `http://127.0.0.1:${port}/${path}` });
    for (const [path, group] of [
      ['429', 'a'],
      ['503', 'b'],
      ['500', 'c'],
      ['429', undefined],
    ]) {
      const { id } = await app.enqueue(name, args(path!), { group });
      expect(await untilState(app, id, 'retrying')).toMatchObject({
        attempt: 1,
        lastError: { code: 'WEBHOOK_FAILED' },
      });
    }
    const { id } = await app.enqueue(name, args('ok'), { group: 'a' });
    for (const group of ['c', undefined]) await app.call(name, args('ok'), { group });
    expect(paths).toHaveLength(6);
    expect((await blockedOf(app, id)).message).toMatch(/of the group "a" are throttled for another (24h|1d)/);
    expect((await app.monitor().overrides()).map(({ group }) => group)).toEqual(['a', 'b']);
  });
});

test('a pause that one app ends is not brought back by another', async () => {
  const name = job(freshName(), () => 'ran').name;
  const [one, two] = [await startApp(), await startApp()];
  const distributors = [one.address, two.address];
  const node = await addNode(one, { name: 'first', distributors });
  await one.monitor().pauseJobs({ name });
  await until(async () => (await two.monitor().overrides()).length === 1);
  await node.stop();
  await until(() => one.nodes().length + two.nodes().length === 0);
  expect(await two.monitor().overrides()).toMatchObject([{ name }]);
  await one.monitor().resumeJobs({ name });
  await addNode(two, { name: 'second', distributors });
  expect(await two.call(name)).toBe('ran');
  expect(await one.monitor().overrides()).toEqual([]);
});

test('bad input is refused, and changes nothing', async () => {
  const monitor: any = (await startApp()).monitor();
  for (const [call, message] of [
    [() => monitor.pauseJobs({}), /give a name, a group or both/],
    [() => monitor.pauseJobs('mail'), /is not an object/],
    [() => monitor.resumeJobs({ queue: 'mail' }), /queue/],
    [() => monitor.pauseJobs({ name: 'a' }, { for: 0 }), /too short/],
    [() => monitor.setLimits({ group: 'g' }, { concurrency: 1 }), /name is missing/],
    [() => monitor.setLimits({ name: 'a' }, {}), /or null to remove/],
    [() => monitor.setLimits({ name: 'a' }), /is not an object/],
    [() => monitor.setLimits({ name: 'a' }, { concurrency: 0 }), /concurrency/],
    [() => monitor.setLimits({ name: 'a' }, { rateLimit: { max: 1 } }), /per is missing/],
    [() => monitor.pauseSchedule(), /id/],
  ] as const)
    expect(await failureOf(call())).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringMatching(message) });
  expect(await monitor.overrides()).toEqual([]);
  expect(() => new RetryJob({ throttle: 'yes' as any })).toThrow(/throttle/);
});
