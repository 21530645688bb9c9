import { setImmediate as nextTurn } from 'node:timers/promises';
import type { JobReactor } from 'job-reactor';
import { describe, expect, it } from 'vitest';
import { enqueueHeard, keepBusy, range, startApp, startSite } from './support.ts';
import { define } from '../support/rig.ts';
import { eachStorage, freePort, startProxy, startRedis, until } from '../support/index.ts';

const idle = define(() => {});

eachStorage((storage) => {
  describe('a node that is told to stop', () => {
    it.each(['SIGTERM', 'SIGINT'] as const)('finishes its job on %s, and takes no other', async (signal) => {
      const site = await startSite(storage.settings);
      const a = await site.node('a');
      const running = await enqueueHeard(site.app, 'gated', { key: 'running' });
      await site.noted('start', 'running');

      a.signal(signal);
      await a.waitForLog('node stopping');
      const later = await enqueueHeard(site.app, 'quick', { key: 'later' });
      site.open('running');

      expect(await a.exited).toEqual({ code: 0, signal: null });
      expect(await running.outcome()).toEqual({ result: 'running' });
      expect([site.started(), site.notes('abort')]).toEqual([['running'], []]);
      await site.node('b');
      expect(await later.outcome()).toEqual({ result: 'later' });
    });

    it.each(['heeding', 'gated'])('aborts a long job (%s), and hands it over with no attempt used', async (name) => {
      // With this setting, a job that was recovered as after a crash would fail.
      const site = await startSite({ ...storage.settings, shutdownTimeout: '1s', retryJobsAtStart: false });
      const [a] = await Promise.all([site.node('a'), site.node('b')]);
      const job = await enqueueHeard(site.app, name, { key: 'job' }, { node: 'a', maxAttempts: 1 });
      expect(await site.noted('start', 'job')).toMatchObject({ node: 'a' });

      expect(await a.stop()).toEqual({ code: 0, signal: null });

      expect(site.notes('abort')).toMatchObject([{ node: 'a', code: 'SHUTDOWN' }]);
      expect(await site.noted('start', 'job', 2)).toMatchObject({ node: 'b', attempt: 1 });
      site.open('job');
      expect(await job.outcome()).toEqual({ result: 'job' });
    });

    it('leaves its timed and recurring jobs to the next node, with their times', async () => {
      const site = await startSite(storage.settings);
      const a = await site.node('a');
      const runAt = new Date(Date.now() + 3_600_000);
      const timed = await enqueueHeard(site.app, 'quick', { key: 'timed' }, { runAt });
      await site.app.schedule('tick', 'quick', { key: 'tick' }, { period: '200ms' });
      await site.noted('start', 'tick');

      await a.stop();
      await site.node('b');

      await until(() => site.notes('start', 'tick').some(({ node }) => node === 'b'));
      const monitor = site.app.monitor();
      expect(await monitor.load(timed.id)).toMatchObject({ state: 'scheduled', runAt });
      await monitor.runNow(timed.id);
      expect(await timed.outcome()).toEqual({ result: 'timed' });
      expect(site.notes('start', 'timed')).toMatchObject([{ node: 'b' }]);
    });

    it('hands on the timed jobs of an app that has gone', async () => {
      const site = await startSite(storage.settings);
      const a = await site.node('a');
      const { id } = await site.app.enqueue('quick', { key: 'timed' }, { after: '1h' });
      await site.app.stop();
      await site.app.startDistributor();
      await until(() => site.app.nodes().length === 1);

      await a.stop();
      await site.node('b');

      await until(() => site.app.monitor().runNow(id));
      expect(await site.noted('start', 'timed')).toMatchObject({ node: 'b' });
    });

    it('says goodbye to an app once, though another app is slow to answer', async () => {
      const site = await startSite({ ...storage.settings, shutdownTimeout: '1.5s' });
      const slow = startApp({ port: 0 });
      const proxy = await startProxy((await slow.startDistributor()).port!);
      const a = await site.node('a', { args: ['--distributor', proxy.address] });
      await until(() => slow.nodes().length === 1);
      const events: string[] = [];
      site.app.on('node:connected', () => events.push('connected'));
      site.app.on('node:disconnected', ({ reason }) => events.push(reason));

      proxy.stall();
      await a.stop();

      await until(() => events.length > 0);
      expect(events).toEqual(['it stopped']);
    });

    it('runs every job exactly once through a rolling deploy', async () => {
      const site = await startSite({ ...storage.settings, concurrency: 4 });
      const old = await Promise.all([site.node('a'), site.node('b')]);
      const load = keepBusy(site.app, 20);

      for (const [index, name] of ['a', 'b'].entries()) {
        await load.progress();
        await old[index]!.stop();
        await site.node(name);
      }
      await load.progress();

      const results = await load.finish();
      expect(results).toEqual(range(results.length));
      expect(site.started()).toEqual(results);
    });
  });

  describe('JR.stop()', () => {
    it('passes on every job, though no node has a free slot', async () => {
      const site = await startSite({ ...storage.settings, concurrency: 1 });
      await site.node('a');
      await Promise.all(range(30).map((key) => site.app.enqueue('gated', { key, gate: 'all' })));

      expect(await site.app.stop()).toEqual({ unsent: [] });
      site.open('all');

      await site.noted('end', 29);
      expect(site.started()).toEqual(range(30));
    });

    it('leaves no handle open, with a node of its own, a linked one and jobs under way', async () => {
      const port = await freePort();
      const site = await startSite(storage.settings);
      const node = await site.node('a', { args: ['--distributor', `127.0.0.1:${port}`] });
      const script = site.script(
        `import { JR } from 'job-reactor';
        await JR.startNode({ name: 'own' });
        await JR.call('quick', { key: 'there' }, { node: 'a', strictNode: true });
        await JR.call('quick', { key: 'here' }, { node: 'own', defer: true });
        await JR.enqueue('quick', { key: 'timed' }, { after: '1h' }, () => {});
        const awaited = JR.call('gated', { key: 'never' }, { node: 'a' }).catch((error) => error.code);
        await JR.stop();
        console.log('awaited:', await awaited);
        setTimeout(() => console.log('still open:', process.getActiveResourcesInfo()), 3000).unref();`,
        { ...storage.env, JR_PORT: String(port) },
      );

      await until(() => script.exit ?? script.output.includes('still open'), { timeout: 40_000 });
      expect(script.output).not.toContain('still open');
      expect(script.output).toContain('awaited: STOPPED');
      expect(script.exit).toEqual({ code: 0, signal: null });
      expect(node.exit).toBeUndefined();
    });
  });
});

describe('JR.stop() with jobs that only the app holds', () => {
  it('returns those that no node can run, and warns', async () => {
    const site = await startSite();
    await site.node('a');
    const plain = await site.app.enqueue('undefined', { n: 1n });
    const timed = await site.app.enqueue('undefined', { n: 2n }, { after: '1h' });
    await site.app.enqueue('quick', { key: 'runs' });

    const { unsent } = await site.app.stop();

    expect(unsent).toEqual([
      { id: plain.id, name: 'undefined', args: { n: 1n } },
      { id: timed.id, name: 'undefined', args: { n: 2n } },
    ]);
    expect(site.app.messages).toContainEqual(expect.stringContaining('2 held jobs reached no node'));
    await site.noted('end', 'runs');
  });

  it('returns those that it gave to a node that never answered', async () => {
    const site = await startSite({ concurrency: 1 }, { enqueueTimeout: '1s' });
    const a = await site.node('a');
    await site.app.enqueue('gated', { key: 'running' });
    const { id, held } = await site.app.enqueue('quick', { key: 'held' });
    a.freeze();

    expect(held).toBe(true);
    expect((await site.app.stop()).unsent).toMatchObject([{ id }]);
  });

  it.each([{}, { unique: true }])(
    'returns a job with %j whose node stops at the same moment, unless that warns',
    async (options) => {
      const stopAfter = async (turns: number, reactor: JobReactor) => {
        for (const _ of range(turns)) await nextTurn();
        return reactor.stop();
      };
      for (const lead of range(12)) {
        const port = await freePort();
        const [app, worker] = [startApp({ port }), startApp({ port: false })];
        await app.startDistributor();
        await worker.startNode({ distributors: [`127.0.0.1:${port}`] });
        await until(() => app.nodes().length);
        const { id, held } = await app.enqueue(idle, {}, { after: '1h', ...options });
        expect(held).toBe(false);

        const [{ unsent }] = await Promise.all([stopAfter(6, app), stopAfter(lead, worker)]);

        if (worker.messages.some((message) => message.startsWith('1 unfinished jobs end'))) continue;
        expect(unsent, `lead ${lead}`).toMatchObject([{ id }]);
      }
    },
  );
});

describe('a stop without Redis', () => {
  it.each(['kill', 'freeze'] as const)('ends a node by its deadline after a %s, and loses no job', async (fault) => {
    const redis = await startRedis({ aof: true });
    const site = await startSite({ storage: redis.url, shutdownTimeout: '2s' });
    const a = await site.node('a');
    const job = await enqueueHeard(site.app, 'gated', { key: 'job' });
    await site.noted('start', 'job');
    await redis[fault]();

    const stoppedAt = Date.now();
    // Past its deadline, it would end by a signal.
    expect(await a.stop()).toEqual({ code: 0, signal: null });
    expect(Date.now() - stoppedAt).toBeLessThan(3000);
    expect(a.output).toContain('did not answer in time');

    await (fault === 'kill' ? redis.start() : redis.thaw());
    site.open('job');
    await site.node('b');
    expect(await job.outcome()).toEqual({ result: 'job' });
  });

  it('ends an app, and rejects the enqueue that was waiting, with its id', async () => {
    const redis = await startRedis();
    const app = startApp({ storage: redis.url, port: false, enqueueTimeout: '3s' });
    await app.enqueue('quick');
    await redis.kill();

    const waiting = app.enqueue('quick', {}, { id: 'in-doubt' }).catch((error) => error);

    expect(await app.stop()).toEqual({ unsent: [] });
    expect(await waiting).toMatchObject({ code: expect.stringMatching(/ENQUEUE_TIMEOUT|STOPPED/), id: 'in-doubt' });
  });
});
