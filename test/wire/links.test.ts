import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { LocalChannel } from '../../dist/wire/channel.js';
import { Session } from '../../dist/wire/session.js';
import { enqueueHeard, keepBusy, range, startApp, startSite } from '../faults/support.ts';
import { eachStorage, freePort, startProxy, startRedis, until } from '../support/index.ts';

const APPS = 50;

eachStorage((storage) => {
  describe('a link that is cut', () => {
    // A reconnect takes a moment, so many apps share the offsets. They have no storage, so all goes by the link.
    it('at any byte of a job, its feedback or the handshake runs the job once and calls its feedback once', async () => {
      const site = await startSite(storage.settings);
      const lanes = await Promise.all(
        range(APPS).map(async () => {
          const app = startApp({ port: 0, enqueueTimeout: '30s' });
          return { app, proxy: await startProxy((await app.startDistributor()).port!) };
        }),
      );
      await site.node('a', { args: lanes.flatMap(({ proxy }) => ['--distributor', proxy.address]) });
      const jobs: Array<Awaited<ReturnType<typeof enqueueHeard>>> = [];
      let keys = 0;
      const roundTrip = async ({ app }: (typeof lanes)[number]) => {
        const key = keys++;
        await (jobs[key] = await enqueueHeard(app, 'quick', { key })).outcome();
      };

      await Promise.all(lanes.map(roundTrip));
      const { proxy: gauge } = lanes[0]!;
      const cuts = (['toServer', 'toClient'] as const).flatMap((direction) =>
        range(gauge.bytes[direction]).map((offset) => ({ direction, offset })),
      );
      expect(cuts.length).toBeGreaterThan(500);

      await Promise.all(
        lanes.map(async (lane) => {
          for (let cut; (cut = cuts.pop());) {
            // Counted from a new connection, as the gauge's bytes were.
            lane.proxy.drop();
            const state = { cut: false };
            void lane.proxy.cutAfter(cut.offset, cut.direction).then(() => (state.cut = true));
            while (!state.cut) await roundTrip(lane);
            await roundTrip(lane);
          }
        }),
      );

      expect(jobs.map(({ heard }) => heard)).toEqual(range(keys).map((result) => [{ result }]));
      expect(site.started()).toEqual(range(keys));
    }, 120_000);

    it('in the middle of a payload of many frames delivers it whole', async () => {
      const site = await startSite(storage.settings, { storage: 'memory' });
      const proxy = await startProxy(site.port);
      await site.node('a', { via: proxy.address });
      const text = range(500_000).join();

      for (const direction of ['toClient', 'toServer'] as const) {
        const cut = proxy.cutAfter(2_500_000, direction);
        expect((await site.app.call('echo', { key: direction, text })) === text).toBe(true);
        await cut;
      }
      expect(site.started()).toEqual(['toClient', 'toServer']);
    });

    it('again and again, when the app is the one that dials, loses and repeats nothing', async () => {
      const port = await freePort();
      const proxy = await startProxy(port);
      const site = await startSite(storage.settings, { storage: 'memory', nodes: proxy.address });
      await site.node('a', { args: ['--listen', `127.0.0.1:${port}`] });
      const load = keepBusy(site.app);

      for (const round of range(8)) {
        await load.progress(20);
        await proxy.cutAfter(round * 97, round % 2 ? 'toServer' : 'toClient');
      }

      const results = await load.finish();
      expect(results).toEqual(range(results.length));
      expect(site.started()).toEqual(results);
    });
  });

  describe('an app that is away', () => {
    it('gets each feedback once when it thaws, with far more waiting than a link buffers', async () => {
      const port = await freePort();
      const site = await startSite({ ...storage.settings, lease: '1s' });
      await site.node('a', { args: ['--distributor', `127.0.0.1:${port}`] });
      const app = site.script(
        `import { JR } from 'job-reactor';
        const text = 'x'.repeat(500_000);
        const heard = [];
        const hear = ({ key }) => heard.push(key) === 80 && JR.stop().then(() => console.log('heard', new Set(heard).size, 'of', heard.length));
        for (let key = 0; key < 80; key++) await JR.enqueue('gated', { key, gate: 'all', text }, {}, hear);`,
        { JR_PORT: String(port), JR_LOG_LEVEL: 'error' },
      );
      await site.noted('start', 79);

      app.freeze();
      site.open('all');
      await until(() => site.notes('end').length === 80);
      expect(await site.app.call('quick', { key: 80 })).toBe(80);
      app.thaw();

      await app.waitForOutput('heard 80 of 80');
      expect(site.started()).toEqual(range(81));
    });

    it('for good has the jobs that it handed over run all the same', async () => {
      const port = await freePort();
      const site = await startSite(storage.settings);
      await site.node('a', { args: ['--distributor', `127.0.0.1:${port}`] });
      const app = site.script(
        `import { JR } from 'job-reactor';
        await JR.call('quick', { key: 'first' });
        await JR.enqueue('quick', { key: 'timed' }, { after: '500ms' }, () => {});
        process.kill(process.pid, 'SIGKILL');`,
        { ...storage.env, JR_PORT: String(port) },
      );

      expect(await app.exited).toMatchObject({ signal: 'SIGKILL' });
      await site.noted('end', 'timed');
    });
  });
});

describe('feedback on memory', () => {
  it('of a job that ended while its link was down is not lost if the node dies as the link returns', async () => {
    const site = await startSite();
    const proxy = await startProxy(site.port);
    const a = await site.node('a', { via: proxy.address, args: ['--log-level', 'debug'] });
    const job = await enqueueHeard(site.app, 'gated', { key: 'job' });
    await site.noted('start', 'job');

    proxy.cut();
    // Long enough for the node to count the link as down, and not for the app to count the node as dead.
    await sleep(400);
    site.open('job');
    await a.waitForLog('job completed');
    proxy.heal();
    await until(() => site.app.nodes()[0]?.free === 100);
    await a.kill();
    await site.node('b');

    expect(await job.outcome()).toEqual({ result: 'job' });
  });
});

describe('feedback on Redis', () => {
  it('reaches the app though the node died before it could send it', async () => {
    const redis = await startRedis();
    const site = await startSite({ storage: redis.url }, { storage: 'memory' });
    const proxy = await startProxy(site.port);
    const a = await site.node('a', { via: proxy.address });
    const job = await enqueueHeard(site.app, 'gated', { key: 'job' });
    await site.noted('start', 'job');

    proxy.cut();
    site.open('job');
    const monitor = startApp({ storage: redis.url, port: false }).monitor();
    await until(async () => (await monitor.load(job.id)) === undefined);
    await a.kill();
    await site.node('b');

    expect(await job.outcome()).toEqual({ result: 'job' });
    expect(site.started()).toEqual(['job']);
  });
});

describe('back-pressure', () => {
  const outcomes = (calls: Array<Promise<any>>) => Promise.all(calls.map((call) => call.catch((error) => error)));

  it('makes enqueue wait at maxHeldJobs for a slow node, and go on as it makes room', async () => {
    const site = await startSite({ concurrency: 1 }, { maxHeldJobs: 5 });
    await site.node('a');
    let accepted = 0;
    const calls = range(20).map((key) => site.app.enqueue('gated', { key, gate: 'all' }).then(() => accepted++));

    await site.noted('start', 0);
    await until(() => accepted >= 6);
    expect(await site.app.monitor().counts()).toMatchObject({ running: 1, ready: 5 });
    expect(accepted).toBe(6);

    site.open('all');
    await Promise.all(calls);
    await site.noted('end', 19);
    expect(site.notes('start').map(({ key }) => key)).toEqual(range(20));
  });

  it('starts all the held jobs that a node has slots for, though they are too large for one exchange', async () => {
    const site = await startSite();
    const text = 'x'.repeat(500_000);
    await Promise.all(range(20).map((key) => site.app.enqueue('gated', { key, gate: 'all', text })));

    await site.node('a');

    await until(() => site.started().length === 20);
    expect(site.started()).toEqual(range(20));
  });

  it('rejects what finds no room in time, and never runs it', async () => {
    const site = await startSite({}, { maxHeldJobs: 5, enqueueTimeout: '300ms' });

    const results = await outcomes(range(8).map((key) => site.app.enqueue('quick', { key })));
    await site.node('a');
    await site.noted('end', 4);
    await site.app.call('quick', { key: 'last' });

    const refusal = { code: 'ENQUEUE_TIMEOUT', message: expect.stringMatching(/maxHeldJobs.*It was not stored/) };
    expect(results).toMatchObject([...range(5).map(() => ({ held: true })), refusal, refusal, refusal]);
    expect(site.started()).toEqual([...range(5), 'last']);
  });

  it('holds no more for a frozen node than its link allows and maxHeldJobs, and goes on when it thaws', async () => {
    const site = await startSite({ lease: '1m' }, { maxHeldJobs: 10, enqueueTimeout: '1m' });
    const a = await site.node('a');
    a.freeze();
    let accepted = 0;

    const calls = range(10_100).map((key) =>
      site.app.enqueue('quick', { key }, { after: '1h' }).then(() => accepted++),
    );

    await until(() => accepted >= 10_010);
    expect(await site.app.monitor().counts()).toMatchObject({ scheduled: 10 });
    expect(accepted).toBe(10_010);
    a.thaw();
    await Promise.all(calls);
    await until(async () => (await site.app.monitor().counts()).scheduled === 10_100);
  });

  it.each(['itself', 'through a node'])('bounds what an app that writes %s sends to a frozen Redis', async (path) => {
    const redis = await startRedis();
    const own = path === 'itself' ? {} : { storage: 'memory' };
    const site = await startSite({ storage: redis.url }, { enqueueTimeout: '3s', ...own });
    await site.node('a');
    redis.freeze();

    const results = await outcomes(range(15_000).map((key) => site.app.enqueue('undefined', { key })));
    redis.thaw();

    expect(new Set(results.map(({ code }) => code))).toEqual(new Set(['ENQUEUE_TIMEOUT']));
    const inDoubt = results.filter(({ message }) => message.includes('may still be stored'));
    expect(inDoubt).toHaveLength(10_000);
    await until(() => site.app.call('quick', { key: 'after' }));
    expect((await site.app.monitor().counts()).ready).toBeLessThanOrEqual(inDoubt.length);
  });
});

it('a goodbye counts as heard though there was more to say after it, such as a receipt for jobs that crossed it', async () => {
  const peer = { role: 'node', id: 'peer', name: 'peer' } as const;
  const [node] = LocalChannel.pair().map(
    (channel) => new Session({ id: 'id', peer, channel, createHandler: () => ({ message() {}, ended() {} }) }),
  );

  const heard = node!.leave();
  node!.send({ type: 'receipt', number: 0, receipt: {} });
  node!.flush();

  expect(await heard).toBe(true);
});
