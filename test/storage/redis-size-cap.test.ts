// Hosts cap the size of a command. Only a value that can never fit may fail, and it fails its own job alone.
import { describe, expect, test } from 'vitest';
import { silentLogger } from '../../dist/core/index.js';
import { RedisStorage } from '../../dist/storage/redis/storage.js';
import { onCleanup, startRedis, until } from '../support/index.ts';
import { type HostOptions, startRedisHost } from '../support/redis-host.ts';
import { addNode, define, failureOf, range, reactor, startApp, startNode, untilState } from '../support/rig.ts';

const MB = 2 ** 20;
const TOO_LARGE = { code: 'PAYLOAD_TOO_LARGE', message: expect.stringContaining('takes no request of about') };
const text = (length: number) => 'x'.repeat(Math.round(length));
const measure = define(({ value }) => value.length);

async function cappedSettings(options: HostOptions) {
  const host = await startRedisHost((await startRedis()).port, options);
  return { storage: host.url, enqueueTimeout: '30s', maxAttempts: 1 };
}

describe.each([
  { maxBytes: 10 * MB, refusal: 'error' },
  { maxBytes: 10 * MB, refusal: 'close' },
  { maxBytes: MB, refusal: 'error' },
  { maxBytes: MB, refusal: 'close' },
] as const)('with a cap of $maxBytes bytes and an $refusal', (cap) => {
  test('results that fit one by one are stored, and a larger one fails its own job', async () => {
    const settings = await cappedSettings(cap);
    let runs = 0;
    const make = define(async ({ share }) => {
      runs++;
      await until(() => runs >= 3);
      return text(share * cap.maxBytes);
    });
    const node = await startNode(settings);
    const app = reactor(settings);
    const [first, large, last] = [0.6, 1.1, 0.6].map((share) => app.call(make, { share }));
    expect(await failureOf(large!)).toMatchObject(TOO_LARGE);
    for (const result of [first, last]) expect(await result).toHaveLength(Math.round(0.6 * cap.maxBytes));
    expect(await app.call(measure, { value: 'ab' })).toBe(2);
    expect(runs).toBe(3);
    expect(node.logs.filter(({ msg }) => msg.includes('taken for dead'))).toEqual([]);
  });

  test('of jobs enqueued together, only the one that can never fit is rejected, and the others keep their order', async () => {
    const settings = await cappedSettings(cap);
    const order: number[] = [];
    const note = define(({ n }) => void order.push(n));
    const app = reactor(settings);
    const valueOf = (n: number) => text(n === 130 ? 1.1 * cap.maxBytes : 8000);
    const stored = await Promise.allSettled(range(300).map((n) => app.enqueue(note, { n, value: valueOf(n) })));
    expect(range(300).filter((n) => stored[n]!.status === 'rejected')).toEqual([130]);
    expect(stored[130]).toMatchObject({ reason: TOO_LARGE });
    await startNode(settings);
    await until(() => order.length >= 299);
    expect(order).toEqual(range(300).filter((n) => n !== 130));
  });
});

describe.each(['error', 'close'] as const)('with a cap of 1 MB and an %s', (refusal) => {
  test('an app that reaches Redis through a node loses only the job that can never fit', async () => {
    const app = await startApp({ enqueueTimeout: '30s' });
    await addNode(app, { ...(await cappedSettings({ maxBytes: MB, refusal })), name: 'relay' });
    const sizes = range(200).map((n) => (n === 77 ? 2 * MB : 8000));
    const results = await Promise.allSettled(sizes.map((size) => app.call(measure, { value: text(size) })));
    expect(results).toMatchObject(sizes.map((size) => (size > MB ? { reason: TOO_LARGE } : { value: size })));
  });

  test('a step that can never fit fails its job, and a flow or spawns that fit job by job are stored', async () => {
    const settings = await cappedSettings({ maxBytes: MB, refusal });
    const stepping = define((_, ctx) => ctx.step('large', () => text(2 * MB)).then(() => 'went on'));
    let children = 0;
    const child = define(() => ++children);
    const parent = define((_, ctx) => range(150).forEach(() => ctx.spawn(child, { value: text(10_000) })));
    await startNode(settings);
    const app = reactor(settings);
    expect(await failureOf(app.call(stepping))).toMatchObject(TOO_LARGE);
    await app.call(parent);
    const flow = app.flow();
    for (const _ of range(150)) flow.add(child, { value: text(10_000) });
    await flow.enqueue();
    await until(() => children === 300);
  });
});

test('a command that can never fit does not stop the node that passes it on', async () => {
  const app = await startApp();
  await addNode(app, { ...(await cappedSettings({ maxBytes: MB })), name: 'relay' });
  const { id } = await app.enqueue(define({ onFailure: 'pause' }, () => Promise.reject(new Error('no'))));
  await untilState(app, id, 'paused');
  expect(await app.resume(id, text(2 * MB))).toBe(false);
  expect(await app.call(measure, { value: 'ab' })).toBe(2);
});

test("Redis's own proto-max-bulk-len is such a cap", async () => {
  const { url: storage } = await startRedis({ config: 'proto-max-bulk-len 1mb' });
  await startNode({ storage });
  const app = reactor({ storage });
  expect(await failureOf(app.call(measure, { value: text(2 * MB) }))).toMatchObject(TOO_LARGE);
  expect(await failureOf(app.call(define(() => text(2 * MB))))).toMatchObject(TOO_LARGE);
  expect(await app.call(measure, { value: 'ab' })).toBe(2);
});

test('a cancelled job keeps its permit through an exchange that goes in halves', async () => {
  const { storage } = await cappedSettings({ maxBytes: MB });
  const { signal } = new AbortController();
  const connection = await new RedisStorage(storage).open({ namespace: 'jr', log: silentLogger, signal });
  onCleanup(() => connection.close());
  const shard = connection.shards[0]!;
  const node = { id: 'node', slots: 9, free: 9, running: 0, stopping: [] };
  const traits = { concurrency: 9, lease: 60_000, retryJobsAtStart: true, host: 'host', pid: 1, startedAt: 1 };
  const defined = [{ name: 'serial', limits: { concurrency: 1 } }, { name: 'plain' }];
  const join = { id: 'node', name: 'node', jobs: defined, ...traits };
  const jobs = ['serial', 'serial', 'plain', 'plain'].map((name, n) => ({
    id: `j${n}`,
    spec: { name, queue: 'default', priority: 0 },
    args: '{}',
  }));
  expect((await shard.exchange({ node: { ...node, join }, batches: [{ jobs }] })).claimed).toHaveLength(3);
  await shard.exchange({ commands: [{ type: 'cancel', id: 'j0' }] });
  const reports = ['j2', 'j3'].map((id) => ({ id, type: 'progress' as const, value: `"${text(0.6 * MB)}"` }));
  expect(await shard.exchange({ node: { ...node, reports } })).toMatchObject({ revoked: ['j0'], claimed: [] });
  expect((await shard.exchange({ node })).claimed).toMatchObject([{ id: 'j1' }]);
});
