// The express script when a reply is lost or Redis is full, and the receipts that wait for the outcome of a call.
import { beforeEach, describe, expect, test } from 'vitest';
import { type NewJob, silentLogger } from '../dist/core/index.js';
import type { ClaimedJob, Report, Request } from '../dist/storage/index.js';
import { encodePacket } from '../dist/wire/messages.js';
import { RawPeer } from './raw-peer.ts';
import { define, reactor, startNode } from './rig.ts';
import { type ProbedRedis, startProbedRedis } from './storage-probes.ts';
import { type FaultyProxy, freePort, onCleanup, startProxy, until } from './support/index.ts';

let redis: ProbedRedis;
let proxy: FaultyProxy;

beforeEach(async () => {
  redis = await startProbedRedis();
  proxy = await startProxy(Number(new URL(redis.url).port));
});

const SPEC = { name: 'job', queue: 'default', priority: 0, replyTo: 'app' };
const jobs = (ids: string): NewJob[] => ids.split(' ').map((id) => ({ id, spec: SPEC, args: `{"of":"${id}"}` }));
const idsOf = (items: Array<{ id: string }>) => items.map(({ id }) => id).join(' ');
const push = (ids: string, number: number): Request => ({
  batches: [{ jobs: jobs(ids), token: { sender: 'link', number } }],
});
const completed = (job: ClaimedJob): Report => ({
  id: job.id,
  type: 'end',
  job,
  ending: { state: 'completed', result: `"${job.id}"` },
});

/** A node that has joined through the proxy, and makes only the exchanges that a test asks for. */
async function joinedNode() {
  // Not before the probes are in the scripts.
  const { RedisStorage } = await import('../dist/storage/redis/storage.js');
  const { signal } = new AbortController();
  const connection = await new RedisStorage(`redis://${proxy.address}`).open({
    namespace: 'jr',
    log: silentLogger,
    signal,
  });
  onCleanup(() => connection.close());
  const shard = connection.shards[0]!;
  const visit = (slots: number, done: ClaimedJob[] = [], request: Request = {}) =>
    shard.exchange({
      node: { id: 'node', slots, free: slots, running: 0, reports: done.map(completed) },
      retention: { completed: true },
      linked: ['app'],
      ...request,
    });
  const traits = { concurrency: 10, lease: 3_600_000, retryJobsAtStart: true, host: 'host', pid: 1, startedAt: 1 };
  const join = { id: 'node', name: 'worker', jobs: [{ name: 'job' }], ...traits };
  await shard.exchange({ node: { id: 'node', slots: 0, free: 0, running: 0, join } });
  return { shard, visit };
}

const key = (name: string) => `{jr:0}:${name}`;

async function stored() {
  const { client } = redis;
  const counts = Object.entries(await client.hgetall(key('counts')));
  return {
    jobs: (await client.hkeys(key('jobs'))).toSorted().join(' '),
    running: (await client.hkeys(key('running'))).toSorted().join(' '),
    counts: Object.fromEntries(counts.map(([field, count]) => [field.split('\t')[0], Number(count)])),
  };
}

describe('an express exchange whose reply is lost has its effect once', () => {
  async function losingReply<T>(exchange: () => Promise<T>): Promise<T> {
    const cut = proxy.cutAfter(0, 'toClient');
    return (await Promise.all([exchange(), cut]))[0];
  }

  test('when it ends a job, takes an ack and starts pushed jobs', async () => {
    const { shard, visit } = await joinedNode();
    const [a, b, c] = (await visit(3, [], push('a b c', 0))).claimed;
    const { notices } = await visit(0, [a!, b!]);
    expect(await redis.expressed()).toEqual([0, 2]);

    const acks = [{ to: 'app', stamps: [notices[1]!.stamp] }];
    const reply = await losingReply(() => visit(2, [c!], { ...push('d e', 1), acks }));
    expect(await redis.expressed()).toEqual([0, 3]);
    expect(reply).toMatchObject({ receipts: [{}], claimed: jobs('d e') });
    expect(await stored()).toEqual({ jobs: 'd e', running: 'd e', counts: { running: 2 } });
    expect(await shard.mail('app')).toMatchObject([
      notices[0],
      { to: 'app', ticket: 'c', id: 'c', state: 'completed', value: '"c"' },
    ]);

    expect((await visit(0, reply.claimed)).standing).toBeUndefined();
    expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
    expect(idsOf(await shard.mail('app'))).toBe('a c d e');
  });

  test('when it ends jobs and claims from a lane', async () => {
    const { shard, visit } = await joinedNode();
    await shard.exchange({ batches: [{ jobs: jobs('a b c d e f g') }] });
    const { claimed } = await visit(2);
    const second = await visit(2, claimed);
    expect(await redis.expressed()).toEqual([1, 0]);

    const reply = await losingReply(() => visit(2, second.claimed));
    expect(await redis.expressed()).toEqual([2, 0]);
    expect(reply.claimed).toMatchObject(jobs('e f'));
    expect(await stored()).toEqual({ jobs: 'e f g', running: 'e f', counts: { ready: 1, running: 2 } });
    expect(idsOf(await shard.mail('app'))).toBe('a b c d');
    expect(idsOf((await visit(2, reply.claimed)).claimed)).toBe('g');
  });
});

describe('on a full Redis', () => {
  const fill = () => redis.client.config('SET', 'maxmemory', '1');
  const expressRuns = async (action: () => Promise<unknown>) => {
    const monitor = await redis.client.monitor();
    onCleanup(() => monitor.disconnect());
    const commands: string[][] = [];
    monitor.on('monitor', (_, args: string[]) => commands.push(args));
    await action();
    await redis.client.echo('done');
    await until(() => commands.some(([name]) => name === 'echo'));
    // Only the full script has JSON as its first argument.
    return commands.filter(([name, , , , , first]) => name === 'evalsha' && !first!.startsWith('{')).length;
  };

  test('the express script stores no new job, and still ends those that run', async () => {
    const { shard, visit } = await joinedNode();
    const [a, b] = (await visit(2, [], push('a b', 0))).claimed;
    expect(await redis.expressed()).toEqual([0, 1]);
    await fill();

    const tries = await expressRuns(async () => {
      const { receipts, claimed, notices } = await visit(2, [a!], push('c d', 1));
      expect(JSON.parse(receipts[0]!.refused!)).toMatchObject({ code: 'STORAGE_FULL' });
      expect({ claimed, notices: idsOf(notices) }).toEqual({ claimed: [], notices: 'a' });
    });
    expect({ tries, expressed: await redis.expressed() }).toEqual({ tries: 1, expressed: [0, 1] });
    expect(await stored()).toEqual({ jobs: 'b', running: 'b', counts: { running: 1 } });

    await visit(2, [b!]);
    expect(await redis.expressed()).toEqual([0, 2]);
    expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
    const mail = await shard.mail('app');
    expect(idsOf(mail)).toBe('a b');

    await visit(2, [], { acks: [{ to: 'app', stamps: mail.map(({ stamp }) => stamp) }] });
    expect(await redis.expressed()).toEqual([0, 3]);
    expect(await shard.mail('app')).toEqual([]);
  });

  test('the express script goes on claiming from a lane', async () => {
    const { shard, visit } = await joinedNode();
    await shard.exchange({ batches: [{ jobs: jobs('a b c d e') }] });
    const { claimed } = await visit(2);
    await fill();
    expect(idsOf((await visit(2, claimed)).claimed)).toBe('c d');
    expect(await redis.expressed()).toEqual([1, 0]);
    expect(await stored()).toEqual({ jobs: 'c d e', running: 'c d', counts: { ready: 1, running: 2 } });
  });
});

describe('the receipt of a call whose job is stored', () => {
  test('does not wait for a Redis that goes away before the outcome is stored', async () => {
    const name = define(() => proxy.stall());
    const port = await freePort();
    await startNode({
      storage: `redis://${proxy.address}`,
      distributors: [],
      listen: `127.0.0.1:${port}`,
      namespace: 'jr',
    });
    onCleanup(() => proxy.heal());
    const app = await new RawPeer(port).enter('distributor');
    const call = { id: 'call', spec: { ...SPEC, name, replyTo: app.id }, args: '{}' };
    app.send(encodePacket([{ type: 'jobs', number: 0, jobs: [call], patient: true }]));
    await until(() => app.frames.some(({ body }) => body.includes('receipt')), { timeout: 5000 });
    expect(await stored()).toMatchObject({ running: 'call' });
  });

  test('comes before the job blocks the process that its app shares', async () => {
    const name = define(({ ms }) => {
      for (const end = performance.now() + ms; performance.now() < end;);
      return 'done';
    });
    const jr = reactor({ storage: redis.url, enqueueTimeout: '1s' });
    await jr.startNode();
    await jr.call(name, { ms: 0 });
    expect(await jr.call(name, { ms: 1100 })).toBe('done');
  });
});
