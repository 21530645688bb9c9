import { describe, expect, it } from 'vitest';
import { enqueueHeard, range, startApp, startSite } from './support.ts';
import { eachStorage, freePort, spawnJrNode, startProxy, startRedis, until } from '../support/index.ts';

eachStorage((storage) => {
  /** A way to the app, and to Redis, that can be broken. */
  async function proxied(appPort: number) {
    const links = [await startProxy(appPort), ...(storage.redis ? [await startProxy(storage.redis.port)] : [])];
    return { links, via: links[0]!.address, env: links[1] ? { JR_STORAGE: `redis://${links[1].address}/0` } : {} };
  }

  describe('a node that is killed', () => {
    it('has its job restarted on another node after 2 to 5 s, on default settings and with no attempt used', async () => {
      const site = await startSite(storage.settings);
      const [a] = await Promise.all([site.node('a'), site.node('b')]);
      const job = await enqueueHeard(site.app, 'gated', { key: 'job' }, { maxAttempts: 1, node: 'a' });
      expect(await site.noted('start', 'job')).toMatchObject({ node: 'a' });

      const killedAt = Date.now();
      await a.kill();
      const again = await site.noted('start', 'job', 2);
      site.open('job');

      expect(again).toMatchObject({ node: 'b', attempt: 1 });
      expect(again.at - killedAt).toBeGreaterThanOrEqual(2000);
      expect(again.at - killedAt).toBeLessThan(5000);
      expect(await job.outcome()).toEqual({ result: 'job' });
    });

    it('may come back under its name, and goes on with its timed jobs and from its first unfinished step', async () => {
      const site = await startSite(storage.settings);
      const first = await site.node('a');
      const timed = await enqueueHeard(site.app, 'quick', { key: 'timed' }, { after: '1h' });
      const staged = await enqueueHeard(site.app, 'staged', { key: 'staged' });
      await site.noted('waiting', 'staged');

      await first.kill();
      site.open('staged');
      await site.node('a');

      expect(await staged.outcome()).toEqual({ result: 'a' });
      expect(site.notes('step')).toMatchObject([{ pid: first.pid }]);
      await until(() => site.app.monitor().runNow(timed.id));
      expect(await timed.outcome()).toEqual({ result: 'timed' });
      expect(site.started()).toEqual(['staged', 'staged', 'timed']);
    });

    it('fails the job that it was running, and no other, if retryJobsAtStart is false', async () => {
      const site = await startSite({ ...storage.settings, retryJobsAtStart: false, concurrency: 1 });
      const a = await site.node('a');
      const running = await enqueueHeard(site.app, 'gated', { key: 'running' });
      await site.noted('start', 'running');
      const waiting = await enqueueHeard(site.app, 'quick', { key: 'waiting' }, { id: 'goes-to-the-node' });

      await a.kill();
      await site.node('b');

      const message = expect.stringContaining('retryJobsAtStart');
      expect((await running.outcome()).error).toMatchObject({ code: 'JOB_CRASHED', message });
      expect(await waiting.outcome()).toEqual({ result: 'waiting' });
      expect(site.started()).toEqual(['running', 'waiting']);
      expect(await site.app.monitor().load(running.id)).toMatchObject({ state: 'failed' });
    });
  });

  describe('a node that goes silent', () => {
    it('loses its job after its lease; on its return its late failure is ignored and it works again', async () => {
      const site = await startSite({ ...storage.settings, lease: '3s', removeDoneJobs: false });
      const [a] = await Promise.all([site.node('a'), site.node('b')]);
      const job = await enqueueHeard(
        site.app,
        'gatedByNode',
        { key: 'job', failOn: 'a' },
        { node: 'a', maxAttempts: 1 },
      );
      expect(await site.noted('start', 'job')).toMatchObject({ node: 'a' });

      a.freeze();
      const frozenAt = Date.now();
      site.open('b');
      expect(await job.outcome()).toEqual({ result: 'b' });
      // Its lease runs from its last heartbeat, a little before the freeze.
      expect(site.notes('start', 'job')[1]!.at - frozenAt).toBeGreaterThan(2000);
      site.open('a');
      a.thaw();
      await site.noted('end', 'job', 2);

      expect(await site.app.call('quick', { key: 'next' }, { node: 'a', strictNode: true })).toBe('next');
      expect(job.heard).toEqual([{ result: 'b' }]);
      expect(await site.app.monitor().load(job.id)).toMatchObject({ state: 'completed', node: 'b' });
      expect((await site.app.monitor().counts()).failed ?? 0).toBe(0);
    });

    it('sends no feedback for a failure that came while it was cut off', async () => {
      const site = await startSite({ ...storage.settings, lease: '2s' });
      const { links, ...route } = await proxied(site.port);
      const [a] = await Promise.all([site.node('a', route), site.node('b')]);
      const job = await enqueueHeard(
        site.app,
        'gatedByNode',
        { key: 'job', failOn: 'a' },
        { node: 'a', maxAttempts: 1 },
      );
      await site.noted('start', 'job');

      for (const link of links) link.cut();
      site.open('a');
      await a.waitForLog('job failed');
      await site.noted('start', 'job', 2);
      for (const link of links) link.heal();

      expect(await site.app.call('quick', { key: 'next' }, { node: 'a', strictNode: true })).toBe('next');
      site.open('b');
      expect(await job.outcome()).toEqual({ result: 'b' });
    });

    it.each(['stall', 'cut'] as const)('has its signal aborted once it is back from a link %s', async (fault) => {
      const site = await startSite({ ...storage.settings, lease: '2s' });
      const { links, ...route } = await proxied(site.port);
      await Promise.all([site.node('a', route), site.node('b')]);
      const job = await enqueueHeard(site.app, 'gatedByNode', { key: 'job' }, { node: 'a' });
      expect(await site.noted('start', 'job')).toMatchObject({ node: 'a' });

      for (const link of links) link[fault]();
      expect(await site.noted('start', 'job', 2)).toMatchObject({ node: 'b', attempt: 1 });
      for (const link of links) link.heal();

      expect(await site.noted('abort', 'job')).toMatchObject({ node: 'a', code: 'LEASE_LOST' });
      site.open('a');
      await site.noted('end', 'job');
      expect(await site.app.call('quick', { key: 'next' }, { node: 'a', strictNode: true })).toBe('next');
      expect(job.heard).toEqual([]);
      site.open('b');
      expect(await job.outcome()).toEqual({ result: 'b' });
    });
  });

  describe('a handler that blocks the event loop', () => {
    it.each(['dials', 'listens'])('runs once, for three times the lease, on a node that %s', async (how) => {
      const listen = `127.0.0.1:${await freePort()}`;
      const site = await startSite({ ...storage.settings, lease: '1.5s' }, how === 'listens' ? { nodes: listen } : {});
      await Promise.all([site.node('a', { args: how === 'listens' ? ['--listen', listen] : [] }), site.node('b')]);

      expect(await site.app.call('spin', { key: 'job', ms: 4500 }, { node: 'a' })).toBe('job');
      expect(site.notes('start')).toMatchObject([{ node: 'a' }]);
    });

    it('on the only survivor, job after job, does not keep a dead node from being missed', async () => {
      const site = await startSite({ ...storage.settings, concurrency: 1 });
      const [a] = await Promise.all([site.node('a'), site.node('b')]);
      await site.app.enqueue('gated', { key: 'job' }, { node: 'a' });
      await site.noted('start', 'job');
      await Promise.all(range(6).map((key) => site.app.enqueue('spin', { key, ms: 1700 }, { priority: 1 })));
      await site.noted('start', 0);

      await a.kill();

      await site.noted('start', 'job', 2);
      expect(site.started()).not.toContain(5);
    });

    it('loses its job once it has been stuck past its timeout', async () => {
      const site = await startSite({ ...storage.settings, lease: '1s' });
      await Promise.all([site.node('a'), site.node('b')]);

      const args = { key: 'job', ms: 600_000, onlyOn: 'a' };
      expect(await site.app.call('spin', args, { node: 'a', timeout: '2s' })).toBe('job');
      const [first, second] = site.notes('start');
      expect([first!.node, second!.node]).toEqual(['a', 'b']);
      expect(second!.at - first!.at).toBeGreaterThan(2000);
    });
  });

  describe('a job that kills its process', () => {
    it('fails after three crashes, saying so, and its 20 neighbours complete', { timeout: 120_000 }, async () => {
      const site = await startSite({ ...storage.settings, lease: '2s' });
      const enqueue = (key: number) => enqueueHeard(site.app, 'quick', { key, ms: 200 }, { maxAttempts: 1 });
      const before = await Promise.all(range(10).map(enqueue));
      const poison = await enqueueHeard(site.app, 'poison', { key: 'poison' });
      const after = await Promise.all(range(10).map((key) => enqueue(10 + key)));

      let restarting = true;
      const start = async () => {
        await spawnJrNode(['--name', 'a', '--distributor', `127.0.0.1:${site.port}`], { cwd: site.cwd }).exited;
        if (restarting) void start();
      };
      void start();
      try {
        await until(() => [...before, poison, ...after].every(({ heard }) => heard[0]), { timeout: 100_000 });
      } finally {
        restarting = false;
      }

      expect(poison.heard[0]!.error).toMatchObject({
        code: 'JOB_CRASHED',
        message: expect.stringContaining('3 times'),
      });
      expect(site.notes('start', 'poison')).toHaveLength(3);
      expect([...before, ...after].map(({ heard }) => heard)).toEqual(range(20).map((result) => [{ result }]));
    });
  });
});

describe('a node that is cut off from Redis as it claims a job', () => {
  it('does not start it once the reply arrives, if it has run elsewhere by then', async () => {
    const redis = await startRedis();
    const proxy = await startProxy(redis.port);
    const site = await startSite({ storage: redis.url, lease: '2s' });
    const a = await site.node('a', { env: { JR_STORAGE: `redis://${proxy.address}/0` } });
    a.freeze();
    await startApp({ storage: redis.url, port: false }).enqueue('quick', { key: 'job' });
    // The job was not pushed, so whichever exchange comes next claims it, and its reply is held up.
    proxy.stall('toClient');
    a.thaw();
    await until(async () => (await site.app.monitor().counts()).running === 1);
    await site.node('b');
    await site.noted('end', 'job');

    proxy.heal();

    await a.waitForLog(/taken for dead/);
    expect(site.notes('start')).toMatchObject([{ node: 'b' }]);
  });
});
