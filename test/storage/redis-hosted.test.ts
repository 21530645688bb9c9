// Redis as it is hosted: behind slow and failing links, with parts denied, and losing data.
import { startProbedRedis } from './redis-probes.ts';
import { Cluster } from 'ioredis';
import { job } from 'job-reactor';
import { expect } from 'vitest';
import { startCluster, startJrNode, startProxy, startRedis, tempProject, until } from '../support/index.ts';
import { startRedisHost } from '../support/redis-host.ts';
import {
  addNode,
  define,
  failureOf,
  feedbackOf,
  freshName,
  gate,
  type Line,
  range,
  reactor,
  startApp,
  startNode,
  untilState,
} from '../support/rig.ts';
import { sideBySide } from '../support/side-by-side.ts';

const echo = define(({ n }) => n);
const warnings = (logs: Line[]) => logs.filter(({ level }) => level === 'warn').map(({ msg }) => msg);
const LATER = { after: '1h' };

/** A node in a process of its own, which is running a job that only another node can end. */
async function startDoomedRun(storage: string, lease: string) {
  const name = freshName('doomed');
  const source = `import { job } from 'job-reactor';
    job('${name}', (_, ctx) => new Promise(() => ctx.log.info('running')));`;
  const cwd = tempProject({ 'reactor_jobs/job.js': source });
  const doomed = await startJrNode([], { cwd, env: { JR_STORAGE: storage, JR_LEASE: lease, JR_PORT: 'false' } });
  const result = reactor({ storage }).call(name);
  await doomed.waitForLog('running');
  job(name, () => Date.now());
  return { doomed, rerunAt: result as Promise<number>, survivor: await startNode({ storage, lease }) };
}

async function expectLost(awaited: Array<Promise<unknown>>) {
  const since = performance.now();
  for (const error of await Promise.all(awaited.map(failureOf))) expect(error).toMatchObject({ code: 'JOB_LOST' });
  expect(performance.now() - since).toBeLessThan(20_000);
}

sideBySide({
  async 'without PUBSUB NUMSUB, the job of a killed node is recovered, and the survivor warns once'() {
    const { url } = await startRedis({ config: 'user default on nopass ~* &* +@all -pubsub|numsub' });
    const { doomed, rerunAt, survivor } = await startDoomedRun(url, '4s');
    await doomed.kill();
    await rerunAt;
    expect(warnings(survivor.logs).filter((msg) => msg.includes('NUMSUB'))).toHaveLength(1);
  },

  async 'a node comes back under its name although each shard last heard from it at another time'() {
    const redis = await startRedis({ config: 'user default on nopass ~* &* +@all -pubsub|numsub' });
    const { url } = redis;
    const settings = { storage: url, shards: 3, name: 'worker' };
    const env = { JR_STORAGE: url, JR_SHARDS: '3', JR_PORT: 'false' };
    const cwd = tempProject({ 'reactor_jobs/job.js': `import { job } from 'job-reactor'; job('any', () => {});` });
    const killed = await startJrNode(['--name', 'worker'], { cwd, env });
    await killed.kill();
    // Without NUMSUB, a shard takes a node for present until two seconds after it last heard from it.
    const nodeRecords = async () => (await redis.cli('keys', '*:node:*')).split('\n').toSorted();
    const records = await nodeRecords();
    expect(records).toHaveLength(3);
    for (const [shard, key] of records.entries()) {
      const renewedAt = Date.now() + 1000 - 500 * shard;
      await redis.cli('set', key, JSON.stringify({ ...JSON.parse(await redis.cli('get', key)), renewedAt }));
    }

    await startNode(settings);
    expect((await nodeRecords()).filter((key) => !records.includes(key))).toHaveLength(3);
    const app = reactor({ storage: url, shards: 3 });
    expect(await Promise.all(range(12).map((n) => app.call(echo, { n })))).toEqual(range(12));
    expect(await app.monitor().nodes()).toContainEqual(expect.objectContaining({ name: 'worker' }));
    expect(await failureOf(startNode(settings))).toMatchObject({ code: 'NAME_TAKEN' });
  },

  async 'a frozen node that could never subscribe keeps its job for its whole lease'() {
    const { url } = await startRedis({ config: 'user default on nopass ~* resetchannels +@all' });
    const { doomed, rerunAt, survivor } = await startDoomedRun(url, '10s');
    doomed.freeze();
    const frozenAt = Date.now();
    expect((await rerunAt) - frozenAt).toBeGreaterThan(8000);
    expect(warnings(survivor.logs).filter((msg) => msg.includes('refused a subscription'))).toHaveLength(1);
  },

  async "a dead node is recovered after Redis's clock has stepped back by an hour"() {
    const redis = await startProbedRedis();
    const proxy = await startProxy(Number(new URL(redis.url).port));
    let runs = 0;
    const name = define(() => ++runs > 1 || gate());
    await startNode({ storage: `redis://${proxy.address}` });
    const result = reactor({ storage: redis.url }).call(name);
    await until(() => runs === 1);
    await startNode({ storage: redis.url });
    await redis.skipAhead(-3600);
    proxy.cut();
    await until(() => runs === 2, { timeout: 10_000 });
    expect(await result).toBe(true);
  },

  async 'a subscriber whose connection goes half open subscribes again'() {
    const host = await startRedisHost((await startRedis()).port);
    await startNode({ storage: host.url });
    const subscribers = () => host.connections.filter(({ commands }) => commands.has('subscribe'));
    expect(subscribers()).toHaveLength(1);
    subscribers()[0]!.isHalfOpen = true;
    await until(() => subscribers().length === 2, { timeout: 15_000 });
  },

  async 'args of 1.2 MB pass an uplink of 100 kB/s at the first try'() {
    const redis = await startRedis();
    const host = await startRedisHost(redis.port, { bytesPerSecond: 100_000 });
    await startNode({ storage: redis.url });
    const app = reactor({ storage: host.url, enqueueTimeout: '40s' });
    expect(await app.call(echo, { n: 1, value: 'x'.repeat(1_200_000) })).toBe(1);
    expect(host.connections.filter(({ commands }) => commands.has('evalsha'))).toHaveLength(1);
  },

  async 'a node keeps its lease while a result takes longer than that to upload'() {
    const redis = await startRedis();
    const host = await startRedisHost(redis.port, { bytesPerSecond: 100_000 });
    let runs = 0;
    const name = define(() => ++runs && 'x'.repeat(1_200_000));
    await startNode({ storage: host.url, lease: '5s', enqueueTimeout: '40s' });
    const result = reactor({ storage: redis.url }).call(name);
    await until(() => runs === 1);
    await startNode({ storage: redis.url });
    expect(await result).toHaveLength(1_200_000);
    expect(runs).toBe(1);
  },

  async 'when Redis restarts empty, a call, a result and a feedback all fail'() {
    const redis = await startRedis();
    const app = reactor({ storage: redis.url });
    const { id } = await app.enqueue(echo, {}, LATER);
    const awaited = [app.result(id), ...range(1000).map(() => app.call(echo, {}, LATER))];
    const feedback = feedbackOf(app, echo, {}, LATER);
    await until(async () => (await app.monitor().counts()).scheduled === 1002);
    await redis.restart();
    await expectLost(awaited);
    expect(await feedback).toMatchObject({ kind: 'error', value: { code: 'JOB_LOST' } });
  },

  async 'when Redis is flushed, a running call fails in an app that reaches it only through a node'() {
    const redis = await startRedis();
    const app = await startApp();
    await addNode(app, { storage: redis.url, name: 'relay' });
    const result = app.call(define(gate), {}, { id: 'running' });
    await untilState(app, 'running', 'running');
    await redis.cli('flushall');
    await expectLost([result]);
    expect(await app.call(echo, { n: 1 })).toBe(1);
  },

  async 'of many awaited jobs, only those that are lost fail'() {
    const redis = await startRedis();
    const app = reactor({ storage: redis.url });
    const held = gate();
    const name = define(() => held.then(() => 'ran'));
    const results = range(600).map((n) => app.call(name, {}, { id: `job-${n}`, ...(n >= 590 && LATER) }));
    const twins = range(2).map(() => app.call(name, {}, { unique: true }));
    await until(async () => (await app.monitor().counts()).ready === 591);
    await redis.cli('hdel', '{jr:0}:jobs', ...range(10).map((n) => `job-${590 + n}`));
    await expectLost(results.splice(590));
    await startNode({ storage: redis.url });
    held.open();
    expect(new Set(await Promise.all([...results, ...twins]))).toEqual(new Set(['ran']));
  },

  async 'a job is not taken for lost while its storage is out of reach and another is not'() {
    const [first, second] = await Promise.all([startRedis(), startRedis()]);
    const app = await startApp();
    const node = await addNode(app, { storage: first.url, name: 'first' });
    const result = app.call(echo, { n: 1 }, { id: 'kept', ...LATER });
    await untilState(app, 'kept', 'scheduled');
    await node.stop();
    await until(() => app.nodes().length === 0);
    await addNode(app, { storage: second.url, name: 'second' });
    // The check has been at work once it has found a later job to be lost.
    await until(
      async () => {
        const id = freshName();
        const lost = failureOf(app.call(echo, {}, { id, after: '8s' })).catch(() => undefined);
        await untilState(app, id, 'scheduled');
        await second.cli('flushall');
        return Promise.race([lost, new Promise((resolve) => setTimeout(resolve, 10_000))]);
      },
      { timeout: 30_000 },
    );
    await addNode(app, { storage: first.url, name: 'back' });
    await app.monitor().runNow('kept');
    expect(await result).toBe(1);
  },

  async 'on a Cluster, unlimited jobs on healthy shards run while the master of a rate limit is frozen'() {
    const { masters, addresses } = await startCluster();
    const storage = new Cluster(addresses, { lazyConnect: true });
    let [limitedRuns, freeRuns] = [0, 0];
    const limited = define({ rateLimit: { max: 2, per: '1s' } }, () => ++limitedRuns);
    const free = define(() => ++freeRuns);
    const app = reactor({ storage, shards: 6, enqueueTimeout: '40s' });
    await startNode({ storage, shards: 6 });
    await Promise.all(range(120).map(() => app.enqueue(limited)));
    await until(() => limitedRuns > 0);
    const windows = await Promise.all(masters.map((master) => master.cli('keys', '*:rate:*')));
    const home = masters[windows.findIndex(Boolean)]!;
    home.freeze();
    let stored = 0;
    const enqueues = range(60).map(() => app.enqueue(free).then(() => stored++));
    await until(() => stored >= 20 && freeRuns >= stored, { timeout: 8000 }).finally(() => home.thaw());
    await Promise.all(enqueues);
    await until(() => freeRuns >= 60);
  },
});
