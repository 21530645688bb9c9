import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { describe, expect, it } from 'vitest';
import { enqueueHeard, keepBusy, range, type startApp, startSite } from './support.ts';
import { onCleanup, startRedis, startSentinelGroup, until } from '../support/index.ts';

const unfinished = async (app: ReturnType<typeof startApp>) =>
  Object.values(await app.monitor().counts()).reduce((sum, count) => sum + count, 0);

describe('a Redis that writes every change to disk', () => {
  it.each(['stop', 'kill'] as const)('may %s and start under load, and each job runs once', async (fault) => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url });
    await Promise.all([site.node('a'), site.node('b')]);
    const load = keepBusy(site.app);

    for (const _ of range(3)) {
      await load.progress();
      await redis[fault]();
      await redis.start();
    }
    await load.progress();

    const results = await load.finish();
    expect(results).toEqual(range(results.length));
    expect(site.started()).toEqual(results);
    expect(await unfinished(site.app)).toBe(0);
  });

  // The freeze outlasts the ten seconds after which a silent connection is made afresh.
  it.each([
    ['gone', 20_000],
    ['frozen', 11_000],
  ])('may be %s for several leases, and jobs on live nodes run once', async (fault, ms) => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url, lease: '2s' }, { enqueueTimeout: '40s' });
    const [a] = await Promise.all([site.node('a'), site.node('b')]);
    const jobs = await Promise.all([
      enqueueHeard(site.app, 'gated', { key: 'ends after' }, { node: 'a' }),
      enqueueHeard(site.app, 'gated', { key: 'ends during' }, { node: 'b' }),
      enqueueHeard(site.app, 'gated', { key: 'ends later' }, { node: 'b' }),
    ]);
    await until(() => site.started().length === 3);

    await (fault === 'gone' ? redis.kill() : redis.freeze());
    site.open('ends during');
    const meanwhile = site.app.call('quick', { key: 'meanwhile' });
    await sleep(ms);
    await (fault === 'gone' ? redis.start() : redis.thaw());

    expect(await meanwhile).toBe('meanwhile');
    // For long enough that a lease which had not been renewed would lapse.
    await site.app.call('quick', { key: 'timed' }, { after: '2.5s' });
    site.open('ends after');
    site.open('ends later');
    const outcomes = await Promise.all(jobs.map(({ outcome }) => outcome()));
    expect(outcomes.map(({ result }) => result)).toEqual(['ends after', 'ends during', 'ends later']);
    expect(site.started()).toEqual(['ends after', 'ends during', 'ends later', 'meanwhile', 'timed']);
    expect(site.notes('abort')).toEqual([]);
    expect(a.logs.filter(({ msg }) => msg.includes('is unreachable'))).toHaveLength(1);
    await a.waitForLog(/answers again/);
  });

  it('is used as soon as it has loaded its data, however long it said that would take', async () => {
    // Many slow keys before a large one make its estimate far too long.
    const redis = await startRedis({ aof: true, config: 'key-load-delay 500' });
    const client = new Redis(redis.url);
    await Promise.all(range(6000).map((key) => client.set(`small ${key}`, '')));
    await client.set('large', Buffer.alloc(10_000_000));
    client.disconnect();
    const site = await startSite({ storage: redis.url }, { enqueueTimeout: '40s' });
    await site.node('a');

    await redis.restart();

    const loadedAt = Date.now();
    await site.app.call('quick', { key: 'job' });
    expect(Date.now() - loadedAt).toBeLessThan(4000);
  });

  it('has the jobs of a node that died during the outage run again, and its permits returned', async () => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url });
    const [a] = await Promise.all([site.node('a'), site.node('b')]);
    const jobs = await Promise.all(
      range(2).map((key) => enqueueHeard(site.app, 'limited', { key, ms: 1500 }, { node: 'a' })),
    );
    await until(() => site.started().length === 2);

    await Promise.all([redis.kill(), a.kill()]);
    await redis.start();

    expect(await Promise.all(jobs.map(({ outcome }) => outcome()))).toEqual([{ result: 0 }, { result: 1 }]);
  });

  it('keeps the job of a handler that blocks the event loop right through a restart', async () => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url, lease: '2s' });
    await Promise.all([site.node('a'), site.node('b')]);
    const job = await enqueueHeard(site.app, 'spin', { key: 'job', ms: 6000 }, { node: 'a' });
    await site.noted('start', 'job');

    await redis.restart();

    expect(await job.outcome()).toEqual({ result: 'job' });
    expect(site.started()).toEqual(['job']);
  });

  it('lets a job whose enqueue timed out be enqueued again by its id, and run once', async () => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url }, { enqueueTimeout: '3s' });
    await site.node('a');
    redis.freeze();
    const error = await site.app.enqueue('gated', { key: 'job' }).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'ENQUEUE_TIMEOUT', message: expect.stringContaining('may still be stored') });
    redis.thaw();

    const job = await enqueueHeard(site.app, 'gated', { key: 'job' }, { id: error.id });
    await site.noted('start', 'job');
    site.open('job');

    expect(await job.outcome()).toEqual({ result: 'job' });
    expect(site.started()).toEqual(['job']);
  });
});

describe('a Redis that loses writes', () => {
  it('and comes back empty is used again, with a warning', async () => {
    const redis = await startRedis();
    const site = await startSite({ storage: redis.url });
    const a = await site.node('a');
    await site.app.call('quick', { key: 'before' });

    await redis.restart();

    expect(await site.app.call('quick', { key: 'after' }, { after: '10ms' })).toBe('after');
    await a.waitForLog(/storage has lost its data/);
  });

  it('and comes back as it was earlier strands none of the jobs that it had then', async () => {
    const redis = await startRedis();
    const site = await startSite({ storage: redis.url, concurrency: 2 });
    await site.node('a');
    const enqueue = (key: number) => enqueueHeard(site.app, 'gated', { key, gate: key < 4 ? 'early' : 'late' });
    const jobs = await Promise.all(range(10).map(enqueue));
    await site.noted('start', 1);
    await redis.cli('save');
    site.open('early');
    await site.noted('start', 5);
    await Promise.all(jobs.slice(0, 4).map(({ outcome }) => outcome()));

    await redis.kill();
    await redis.start();
    site.open('late');

    await Promise.all(jobs.map(({ outcome }) => outcome()));
    await until(async () => (await unfinished(site.app)) === 0);
    expect(jobs.map(({ heard }) => heard)).toEqual(range(10).map((result) => [{ result }]));
  });
});

it('a node that Redis refuses for longer than its lease learns that it has lost its job', async () => {
  const redis = await startRedis();
  const allow = (rule: string) => redis.cli('acl', 'setuser', 'a', 'on', '>secret', '~*', '&*', rule);
  await allow('+@all');
  const site = await startSite({ storage: redis.url, lease: '1.5s' });
  await site.node('a', { args: ['--storage', redis.url.replace('//', '//a:secret@')] });
  await site.app.enqueue('heeding', { key: 'job' });
  await site.noted('start', 'job');
  await site.node('b');

  await allow('-@scripting');
  expect(await site.noted('start', 'job', 2)).toMatchObject({ node: 'b' });
  await allow('+@all');

  expect(await site.noted('abort', 'job')).toMatchObject({ node: 'a', code: 'LEASE_LOST' });
});

describe('under Sentinel', () => {
  it.each(['kill', 'freeze'] as const)(
    'work resumes after a %s of the master; running jobs run once',
    async (fault) => {
      const group = await startSentinelGroup();
      const client = new Redis({ ...group.options, lazyConnect: true });
      onCleanup(() => client.disconnect());
      const site = await startSite({}, { storage: client, enqueueTimeout: '40s' });
      site.storeNodesIn(`new Redis({ ...${JSON.stringify(group.options)}, lazyConnect: true })`);
      await Promise.all([site.node('a'), site.node('b')]);
      const jobs = await Promise.all(
        ['a', 'b'].map((node) => enqueueHeard(site.app, 'gated', { key: node }, { node })),
      );
      const timed = await enqueueHeard(site.app, 'quick', { key: 'timed' }, { after: '1h' });
      await until(() => site.started().length === 2);
      await group.master.cli('set', 'marker', 'replicated');
      await until(() => group.replica.cli('get', 'marker'));

      await group.master[fault]();
      await until(async () => (await group.currentMaster()) === group.replica);

      expect(await site.app.call('quick', { key: 'next' }, { after: '3s' })).toBe('next');
      await site.app.monitor().runNow(timed.id);
      site.open('a');
      site.open('b');
      const outcomes = await Promise.all([...jobs, timed].map(({ outcome }) => outcome()));
      expect(outcomes).toEqual([{ result: 'a' }, { result: 'b' }, { result: 'timed' }]);
      expect(site.started()).toEqual(['a', 'b', 'next', 'timed']);
    },
  );
});
