// A rolling deploy from the released version: new processes wait for its nodes, and carry on once those have gone.
import { describe, expect, test } from 'vitest';
import {
  connect,
  formatOneKeys,
  metaOf,
  spawnNewNode,
  startReleasedApp,
  startReleasedNode,
  untilMigrated,
} from './migration-support.ts';
import { failureOf, range, reactor, startApp } from '../support/rig.ts';
import { freePort, startRedis, until } from '../support/index.ts';

const WAITS = /is in format 1, and is migrated once these older nodes have stopped: "old"$/;

async function startStorage(shards = 1, options = {}) {
  const server = await startRedis(options);
  const env = { JR_STORAGE: server.url, JR_SHARDS: String(shards) };
  return { server, env, storage: server.url, redis: connect(server.url) };
}

test('a new node waits for a released one, names it, passes its health checks, and stops when asked', async () => {
  const { env, redis } = await startStorage();
  await startReleasedNode(env);
  const port = await freePort();
  const node = spawnNewNode(env, ['--metrics-port', String(port)]);
  await node.waitForLog(WAITS);
  const statusOf = async (path: string) => (await fetch(`http://127.0.0.1:${port}${path}`)).status;
  await until(async () => (await statusOf('/readyz')) === 200);
  expect(await statusOf('/healthz')).toBe(200);
  expect(await statusOf('/metrics')).toBe(200);

  const askedAt = performance.now();
  expect(await node.stop()).toEqual({ code: 0, signal: null });
  expect(performance.now() - askedAt).toBeLessThan(2000);
  expect(node.output).not.toMatch(/node started|"level":("error"|50)/);
  expect(await metaOf(redis)).toMatchObject({ format: 1 });
});

test('with no released node linked, starts resolve, and an enqueue times out and names the nodes', async () => {
  const { env, storage } = await startStorage();
  await Promise.all([startReleasedNode(env), startReleasedNode(env, [], 'old-2')]);
  const app = reactor({ storage, enqueueTimeout: '1s' });
  await app.startDistributor();
  const node = await app.startNode({ name: 'new' });
  expect(node.health()).toMatchObject({ ready: true, problem: expect.stringContaining('"old", "old-2"') });
  expect(await failureOf(app.enqueue('echo'))).toMatchObject({
    code: 'ENQUEUE_TIMEOUT',
    message: expect.stringMatching(/older nodes have stopped: "old", "old-2"\. It was not stored$/),
  });
  expect(await app.stop()).toEqual({ unsent: [] });
  expect(await node.stopped).toBeUndefined();
});

describe.each([1, 3])('with %i shards', (shards) => {
  test.each(['stop', 'kill'] as const)('all jobs run after the %s of a busy released node', async (end) => {
    const { env, storage, redis } = await startStorage(shards);
    // The app finds its address in storage.
    const old = await startReleasedNode(env, ['--concurrency', '4', '--listen', `127.0.0.1:${await freePort()}`]);
    const node = spawnNewNode(env);
    const app = reactor({ storage });
    expect(await app.call('where')).toBe('old');
    const flow = app.flow();
    flow.add('gather', {}, { needs: [flow.add('echo', 1), flow.add('echo', 2)] });
    await flow.enqueue();

    const results = Promise.all(range(20).map((n) => app.call('hang', {}, n % 2 ? { id: `own-${n}` } : {})));
    const total = async (name: string) =>
      (await Promise.all(range(shards).map((shard) => redis.hlen(`{jr:${shard}}:${name}`)))).reduce((a, b) => a + b);
    await until(async () => (await total('running')) === 4 && (await total('jobs')) >= 20);
    await node.waitForLog(WAITS);
    await old[end]();
    await until(() => app.nodes().length === 0);

    const waiting = app.enqueue('echo').then(() => performance.now());
    await untilMigrated(redis);
    const migratedAt = performance.now();
    expect((await waiting) - migratedAt).toBeLessThan(1500);
    expect(await results).toEqual(range(20).map(() => 'new'));
    await until(async () => Object.values(await app.monitor().counts()).every((count) => count === 0));
    expect(await app.monitor().nodes()).toMatchObject([{ name: 'new' }]);
    expect(await formatOneKeys(redis)).toEqual([]);
  });
});

test('a released node that is reconnecting after an outage is not taken for dead', async () => {
  const { server, env, storage, redis } = await startStorage(1, { aof: true });
  const old = await startReleasedNode(env);
  const app = reactor({ storage });
  await app.startDistributor();
  const { renewedAt } = JSON.parse((await redis.hvals('{jr:0}:nodes'))[0]!);
  // Frozen, it is sure to come back later than the app.
  old.freeze();
  await server.stop();
  await until(() => Date.now() > renewedAt + 3500);
  await server.start();
  await until(() => app.logs.some(({ msg }) => msg.endsWith('answers again')));
  old.thaw();
  await old.waitForLog(/answers again/);
  expect(await metaOf(redis)).toMatchObject({ format: 1 });
});

test('a node with --drain waits for the migration, and then runs what is ready', async () => {
  const { env, storage } = await startStorage();
  const old = await startReleasedNode(env, ['--queues', 'other']);
  await startReleasedApp(env).run(({ JR }) => JR.enqueue('where', {}, { id: 'left', keep: '1h' }));
  const node = spawnNewNode(env, ['--drain']);
  await node.waitForLog(WAITS);
  await old.stop();
  expect(await node.exited).toEqual({ code: 0, signal: null });
  expect(await reactor({ storage }).monitor().load('left')).toMatchObject({ result: 'new' });
});

test('an enqueue through a released node that is slow to answer is stored once', async () => {
  const { env, storage, redis } = await startStorage();
  const port = await freePort();
  const old = await startReleasedNode(env, ['--distributor', `127.0.0.1:${port}`, '--queues', 'other']);
  const app = await startApp({ storage, port });
  await until(() => app.nodes().length === 1);
  old.freeze();
  const frozenAt = performance.now();
  const receipts = Promise.all(range(5).map((n) => app.enqueue('echo', n)));
  await until(() => performance.now() > frozenAt + 700);
  old.thaw();
  await receipts;
  await app.enqueue('echo', 5);
  await old.stop();
  await untilMigrated(redis);
  await app.enqueue('echo', 6);
  expect(await app.monitor().counts()).toMatchObject({ ready: 7 });
});
