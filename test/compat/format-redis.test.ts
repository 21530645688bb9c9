// What a release stored must open, whole, in every later one. The fixture is never changed: a new format gets a new one.
import { readFileSync } from 'node:fs';
import type { Redis } from 'ioredis';
import { job, JobReactor } from 'job-reactor';
import { Monitor } from 'job-reactor/monitor';
import { beforeEach, describe, expect, test } from 'vitest';
import { digest, pinOf, resolveSettings } from '../../dist/core/index.js';
import { openStorage } from '../../dist/storage/index.js';
import { expectRefusal, spawnJr } from '../cli/support.ts';
import { connect, formatOneKeys, killMigratorAt, snapshot, untilMigrated } from './migration-support.ts';
import { failureOf, reactor as startReactor, recordingLogger } from '../support/rig.ts';
import { onCleanup, type RedisServer, startRedis, until } from '../support/index.ts';

const FIXTURE = JSON.parse(readFileSync(new URL('../fixtures/format-1/redis.json', import.meta.url), 'utf8'));
const VALUES = {
  text: 'tab\there, é and 🎉',
  date: new Date(0),
  big: 2n ** 70n,
  bytes: Buffer.from([0, 255]),
  floats: new Float64Array([1.5]),
  map: new Map([[1, new Set(['a'])]]),
  pattern: /a+/gi,
  missing: undefined,
};

let server: RedisServer;
let redis: Redis;

beforeEach(async () => {
  server = await startRedis();
  redis = connect(server.url);
  for (const [key, { type, value }] of Object.entries<any>(FIXTURE)) {
    if (type === 'string') await redis.set(key, value);
    if (type === 'hash') await redis.hset(key, value);
    if (type === 'list') await redis.rpush(key, ...value);
    if (type === 'set') await redis.sadd(key, ...value);
    if (type === 'zset') await redis.zadd(key, ...value.toReversed());
  }
});

/** Has an app migrate the namespace, and then connects a monitor. */
async function migrate(): Promise<Monitor> {
  const app = startReactor({ storage: server.url });
  await app.startDistributor();
  await untilMigrated(redis);
  await app.stop();
  expect(await formatOneKeys(redis)).toEqual([]);
  const monitor = await Monitor.connect(server.url);
  onCleanup(() => monitor.close());
  return monitor;
}

describe('a monitor and jr say what they found, and write nothing,', () => {
  async function expectRefusals(found: RegExp): Promise<void> {
    const before = await snapshot(redis);
    expect(await failureOf(Monitor.connect(server.url))).toMatchObject({
      code: 'VERSION_MISMATCH',
      message: expect.stringMatching(found),
    });
    const env = { JR_STORAGE: server.url, JR_PORT: 'false' };
    const commands = [['stats'], ['enqueue', 'later'], ['cancel', 'ready'], ['queues', 'pause', 'mail']];
    await Promise.all(commands.map((args) => expectRefusal(spawnJr(args, { env }), 1, found)));
    expect(await snapshot(redis)).toEqual(before);
  }

  test('in format 1', async () => {
    await expectRefusals(/is in format 1, and this version reads format 2; a node or an app of this version migrates/);
  });

  test('in a namespace that is half migrated', async () => {
    await killMigratorAt({ JR_STORAGE: server.url }, 'moveLanes', 1);
    await expectRefusals(/is half way from format 1 to format 2/);
  });
});

test('format 1 opens with jobs in every state, and all that is known of each', async () => {
  const monitor = await migrate();
  const counts = await monitor.counts();
  expect(counts).toEqual({
    scheduled: 3,
    waiting: 2,
    ready: 6,
    running: 2,
    retrying: 1,
    paused: 1,
    completed: 3,
    failed: 1,
    cancelled: 1,
  });
  for (const [state, count] of Object.entries(counts))
    expect((await monitor.list({ state: state as never })).jobs, state).toHaveLength(count);

  expect((await monitor.load('completed'))?.result).toStrictEqual(VALUES);
  expect(await monitor.load('ready')).toMatchObject({ args: VALUES, queue: 'mail', priority: -3 });
  expect(await monitor.load('scheduled')).toMatchObject({ runAt: new Date('2200-01-01T00:00:00Z') });
  expect(await monitor.load('retrying')).toMatchObject({
    lastError: { message: 'not yet', code: 'E_LATER' },
    attempts: [{ attempt: 1, node: 'old' }],
  });
  expect(await monitor.load('failed')).toMatchObject({ lastError: { message: 'for good' } });
  expect(await monitor.load('paused')).toMatchObject({
    pauseReason: 'ask a person',
    progress: { percent: 50 },
    steps: [
      { label: 'first', state: 'completed', value: 'stored' },
      { label: 'approval', state: 'paused' },
    ],
  });
  expect(await monitor.load('parent')).toMatchObject({ state: 'waiting', children: 1 });
  expect(await monitor.load('dependent')).toMatchObject({ state: 'waiting', needs: ['need-done', 'need-open'] });
  expect((await monitor.list({ tag: 'order:17' })).jobs.map(({ id }) => id)).toEqual(['completed']);
  expect(await monitor.schedules()).toMatchObject([{ id: 'nightly', cron: '30 2 * * *', tz: 'Europe/Paris' }]);
  expect(await monitor.queues()).toContainEqual(expect.objectContaining({ name: 'held', paused: true }));
});

test('a node finishes the work that format 1 holds', async () => {
  const monitor = await migrate();
  const turns: number[] = [];
  const later: unknown[] = [];
  job('hang', () => 'recovered');
  job('limited', { concurrency: 1, rateLimit: { max: 5, per: 1 } }, ({ turn }) => turns.push(turn));
  job('later', (args) => later.push(args) && 'late');
  job('flaky', (_args, ctx) => ctx.attempt);
  job('gather', (_args, ctx) => ctx.needs.map(({ result }) => result));
  job('gated', async (_args, ctx) => [
    await ctx.step('first', () => 'anew'),
    await ctx.step('approval', () => ctx.input),
  ]);
  const reactor = new JobReactor({ storage: server.url, port: false, removeDoneJobs: false, logLevel: 'silent' });
  onCleanup(() => reactor.stop());
  await reactor.startNode({ name: 'new' });

  expect(await reactor.enqueue('later', {}, { unique: 'only-one' })).toMatchObject({ duplicate: true });
  await reactor.resume('paused', 'yes');
  await monitor.runNow('retrying');
  expect(await reactor.result('paused')).toEqual(['stored', 'yes']);
  expect(await reactor.result('retrying')).toBe(2);
  expect(await reactor.result('parent')).toBe('spawned');
  expect(await reactor.result('dependent')).toEqual([{ early: true }, 'late']);
  await until(async () => (await monitor.counts()).completed === 15);
  expect(turns).toEqual([1, 2]);
  expect(later).toHaveLength(5);
  expect(later).toEqual(expect.arrayContaining([VALUES, { plain: 'ready' }, { child: true }, { late: true }]));
  expect(later).toContainEqual({ second: 'lane' });
  expect(await monitor.list({ name: 'hang' })).toMatchObject({ jobs: [{ result: 'recovered' }] });
});

test('an outcome that format 1 holds for an app can be read and acknowledged', async () => {
  await migrate();
  const config = resolveSettings({ storage: server.url });
  const connection = await openStorage(config, recordingLogger([]), new AbortController().signal);
  onCleanup(() => connection.close());
  const shard = connection.shards[0]!;
  const to = Object.keys(FIXTURE)
    .find((key) => key.includes(':mail:'))!
    .split(':mail:')[1]!;
  const notices = await shard.mail(to);
  expect(notices).toMatchObject([{ id: 'awaited', state: 'completed', value: '{"awaited":true}' }]);
  await shard.exchange({ acks: [{ to, stamps: [notices[0]!.stamp] }] });
  expect(await shard.mail(to)).toEqual([]);
});

test('ids keep their shards, and keys their digests', () => {
  expect(['order-17', 'é🎉', 'abc~00ff'].map((id) => pinOf(id))).toEqual([13096, 54714, 255]);
  expect(digest('report', '{"a":1}')).toBe('8YvrLbMTlE1OUVyZCtITWV');
});
