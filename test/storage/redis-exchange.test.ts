// Single exchanges with Redis: when a reply is lost or Redis is full, and when jobs or families are large.
import { beforeEach, describe, expect, test } from 'vitest';
import { linkFlow, type NewJob, silentLogger } from '../../dist/core/index.js';
import type { ClaimedJob, Report, Request } from '../../dist/storage/index.js';
import { encodePacket } from '../../dist/wire/packet.js';
import { RawPeer } from '../support/raw-peer.ts';
import { define, reactor, startNode } from '../support/rig.ts';
import { type ProbedRedis, startProbedRedis } from './redis-probes.ts';
import { type FaultyProxy, freePort, onCleanup, startProxy, until } from '../support/index.ts';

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

const large = (id: string, bytes: number, spec = {}): NewJob => ({
  id,
  spec: { ...SPEC, ...spec },
  args: JSON.stringify(id.padEnd(bytes, 'é')),
});
const many = (count: number, spec: object): NewJob[] =>
  Array.from({ length: count }, (_, n) => ({
    id: `m${n}`,
    spec: { ...SPEC, replyTo: undefined, ...spec },
    args: '{}',
  }));

/** A fan-in, whose last job needs all the others. */
function flowOf(count: number, spec = {}) {
  const members = many(count, { flow: 'flow', ...spec });
  linkFlow(members, new Map([[members.at(-1)!.id, { any: false, of: members.slice(0, -1).map(({ id }) => id) }]]));
  return { jobs: members, flow: true };
}

function spawning(parent: ClaimedJob, count: number): Request['node'] {
  const report = { ...completed(parent), spawns: many(count, { parent: parent.id }) };
  return { id: 'node', slots: 0, free: 0, running: 0, reports: [report] };
}

/** A node that has joined through the proxy, and makes only the exchanges that a test asks for. */
async function joinedNode(id = 'node', names = ['job']) {
  // Not before the probes are in the scripts.
  const { RedisStorage } = await import('../../dist/storage/redis/storage.js');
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
      node: { id, slots, free: slots, running: 0, reports: done.map(completed) },
      retention: { completed: true },
      linked: ['app'],
      ...request,
    });
  const traits = { concurrency: 10, lease: 3_600_000, retryJobsAtStart: true, host: 'host', pid: 1, startedAt: 1 };
  const join = { id, name: id, jobs: names.map((name) => ({ name })), ...traits };
  await shard.exchange({ node: { id, slots: 0, free: 0, running: 0, join } });
  return { shard, visit, connection };
}

const key = (name: string) => `{jr:0}:${name}`;

async function stored() {
  const { client } = redis;
  const { RedisStorage } = await import('../../dist/storage/redis/storage.js');
  const { signal } = new AbortController();
  const connection = await new RedisStorage(redis.url).open({ namespace: 'jr', log: silentLogger, signal });
  const { counts } = await connection.shards[0]!.overview().finally(() => connection.close());
  return {
    jobs: (await client.hkeys(key('jobs'))).toSorted().join(' '),
    running: (await client.hkeys(key('running'))).toSorted().join(' '),
    counts: Object.fromEntries(counts.map(({ state, count }) => [state, count])),
  };
}

describe('an exchange whose reply is lost has its effect once', () => {
  async function losingReply<T>(exchange: () => Promise<T>): Promise<T> {
    const cut = proxy.cutAfter(0, 'toClient');
    return (await Promise.all([exchange(), cut]))[0];
  }

  test('when it ends a job, takes an ack and starts pushed jobs', async () => {
    const { shard, visit } = await joinedNode();
    const [a, b, c] = (await visit(3, [], push('a b c', 0))).claimed;
    const { notices } = await visit(0, [a!, b!]);

    const acks = [{ to: 'app', stamps: [notices[1]!.stamp] }];
    const reply = await losingReply(() => visit(2, [c!], { ...push('d e', 1), acks }));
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

    const reply = await losingReply(() => visit(2, second.claimed));
    expect(reply.claimed).toMatchObject(jobs('e f'));
    expect(await stored()).toEqual({ jobs: 'e f g', running: 'e f', counts: { ready: 1, running: 2 } });
    expect(idsOf(await shard.mail('app'))).toBe('a b c d');
    expect(idsOf((await visit(2, reply.claimed)).claimed)).toBe('g');
  });
});

describe.each(['functions', 'EVAL'])('on a full Redis, through %s', (form) => {
  beforeEach(() => form === 'EVAL' && redis.client.acl('SETUSER', 'default', '-fcall'));
  const fill = () => redis.client.config('SET', 'maxmemory', '1');

  test('a node stores no new job, and still ends those that run', async () => {
    const { shard, visit } = await joinedNode();
    const [a, b] = (await visit(2, [], push('a b', 0))).claimed;
    await fill();

    const { receipts, claimed, notices } = await visit(2, [a!], push('c d', 1));
    expect(JSON.parse(receipts[0]!.refused!)).toMatchObject({ code: 'STORAGE_FULL' });
    expect({ claimed, notices: idsOf(notices) }).toEqual({ claimed: [], notices: 'a' });
    expect(await stored()).toEqual({ jobs: 'b', running: 'b', counts: { running: 1 } });

    await visit(2, [b!]);
    expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
    const mail = await shard.mail('app');
    expect(idsOf(mail)).toBe('a b');

    await visit(2, [], { acks: [{ to: 'app', stamps: mail.map(({ stamp }) => stamp) }] });
    expect(await shard.mail('app')).toEqual([]);
  });

  test('large args and large flows are refused too, and large spawns are stored', async () => {
    const { shard, visit } = await joinedNode();
    const [a] = (await visit(1, [], push('a', 0))).claimed;
    await fill();
    for (const batch of [{ jobs: [large('b', 100_000)] }, flowOf(3000)]) {
      const { receipts } = await shard.exchange({ batches: [batch] });
      expect(JSON.parse(receipts[0]!.refused!)).toMatchObject({ code: 'STORAGE_FULL' });
    }
    await visit(0, [], { node: spawning(a!, 1500) });
    expect((await stored()).counts).toEqual({ waiting: 1, ready: 1500 });
  });

  test('a node goes on claiming from a lane', async () => {
    const { shard, visit } = await joinedNode();
    await shard.exchange({ batches: [{ jobs: jobs('a b c d e') }] });
    const { claimed } = await visit(2);
    await fill();
    expect(idsOf((await visit(2, claimed)).claimed)).toBe('c d');
    expect(await stored()).toEqual({ jobs: 'c d e', running: 'c d', counts: { ready: 1, running: 2 } });
  });
});

test('an outcome that the node prepared gives way to a watcher that came while the job ran', async () => {
  const { shard, visit } = await joinedNode();
  const { claimed } = await visit(3, [], push('a b c', 0));
  await shard.exchange({
    commands: [
      { type: 'watch', id: 'b', watcher: { to: 'app', ticket: 'late', args: true } },
      { type: 'cancel', id: 'c' },
    ],
  });
  const { notices, revoked } = await visit(0, claimed);
  expect(notices).toMatchObject([
    { ticket: 'a' },
    { ticket: 'b' },
    { ticket: 'late', value: '"b"', args: '{"of":"b"}' },
  ]);
  expect(revoked).toEqual(['c']);
  expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
});

test('names, queues and groups with any character meet the same lanes and counts on every path', async () => {
  const odd = 'a/b\\"\t\n\0\x7F\u2028%s🎉';
  const { shard, visit } = await joinedNode('node', [odd]);
  const specs = [
    {},
    { group: odd },
    { node: odd },
    { notNode: [odd] },
    { delay: 1000 },
    { key: odd },
    { expiresIn: 9e6 },
  ];
  const sent = [0, 1].flatMap((copy) =>
    specs.map((spec, n) => ({ id: `${copy}-${n}`, spec: { ...SPEC, name: odd, queue: odd, ...spec }, args: '{}' })),
  );
  await shard.exchange({ batches: [{ jobs: sent.filter(({ id }) => id !== '1-5') }] });
  await shard.exchange({ commands: specs.map((_, n) => ({ type: 'cancel', id: `1-${n}` })) });
  await redis.skipAhead(2);
  const { claimed } = await visit(20);
  expect(claimed.map(({ id }) => id).toSorted()).toEqual(specs.map((_, n) => `0-${n}`));
  expect((await shard.overview()).counts).toEqual([{ queue: odd, name: odd, state: 'running', count: 7 }]);
  await visit(0, claimed);
  expect(await redis.client.keys(key('[hr]*'))).toEqual([]);
  expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
});

test('jobs that were kept together can each be listed, retried and destroyed, and go oldest first', async () => {
  const { shard, visit } = await joinedNode();
  const retention = { completed: { keep: 100, after: 60_000 } };
  const listed = async () => {
    const ids: string[] = [];
    let cursor: string | undefined;
    do {
      const page = await shard.scan({ state: 'completed', limit: 7, cursor });
      ids.unshift(...page.jobs.map(({ id }) => id).toReversed());
      ({ cursor } = page);
    } while (cursor);
    return ids;
  };
  const all = many(150, { ownId: true });
  await visit(0, (await visit(150, [], { batches: [{ jobs: all }] })).claimed, { retention });
  const ids = all.map(({ id }) => id);
  expect(await listed()).toEqual(ids.slice(50));

  const commands = [{ type: 'retry', id: 'm50' } as const, { type: 'destroy', id: 'm99' } as const];
  await shard.exchange({ commands, batches: [{ jobs: [all[70]!] }] });
  const left = ids.slice(51).filter((id) => id !== 'm70' && id !== 'm99');
  expect(await listed()).toEqual(left);
  const { claimed } = await visit(4, [], push('x y', 0));
  await visit(0, claimed, { retention });
  expect(await listed()).toEqual([...left.slice(1), 'm70', 'm50', 'x', 'y']);
  expect((await stored()).counts).toEqual({ completed: 100 });

  await redis.skipAhead(61);
  await shard.exchange({});
  expect(await stored()).toEqual({ jobs: '', running: '', counts: {} });
  expect(await redis.client.keys(key('[ks][et][ap]*'))).toEqual([]);
});

describe('large args', () => {
  const argKeys = () => redis.client.keys(key('args:*'));

  test('come whole, a few megabytes a claim, and go with their jobs', async () => {
    const { shard, visit } = await joinedNode();
    const sent = Array.from({ length: 12 }, (_, n) => large(`j${n}`, 1_000_000));
    for (const job of sent) await shard.exchange({ batches: [{ jobs: [job] }] });
    expect(await shard.load(['j3'])).toMatchObject([sent[3]]);
    const first = await visit(100);
    expect(first).toMatchObject({ claimed: sent.slice(0, 5), more: true });
    for (let { claimed } = first; claimed.length > 0;) ({ claimed } = await visit(100, claimed));
    expect(await argKeys()).toEqual([]);
  });

  test('last once their job is stored, even if the reply is lost, and those of a duplicate do not stay', async () => {
    const { shard } = await joinedNode();
    const job = large('own', 50_000, { ownId: true });
    const cut = proxy.cutAfter(0, 'toClient');
    await Promise.all([shard.exchange({ batches: [{ jobs: [job] }] }), cut]);
    const twin = { ...job, args: JSON.stringify('x'.repeat(50_000)) };
    expect((await shard.exchange({ batches: [{ jobs: [twin] }] })).receipts).toEqual([{ duplicates: [[0, 'own']] }]);
    const keys = await argKeys();
    expect(await Promise.all(keys.map((each) => redis.client.pttl(each)))).toEqual([-1]);
    expect(await shard.load(['own'])).toMatchObject([job]);
  });

  test('that Redis has lost make their job unreadable', async () => {
    const { shard, visit } = await joinedNode();
    await shard.exchange({ batches: [{ jobs: [large('a', 50_000), ...jobs('b')] }] });
    await redis.client.del(await argKeys());
    const { claimed } = await visit(2);
    expect(claimed.map(({ id, unreadable }) => [id, unreadable])).toEqual([
      ['a', true],
      ['b', undefined],
    ]);
  });

  test('and large results are read from the mail a few megabytes at a time', async () => {
    const { shard, visit } = await joinedNode();
    const ending = { state: 'completed', result: `"${'x'.repeat(1_500_000)}"` } as const;
    for (const { id } of (await visit(5, [], push('a b c d e', 0))).claimed)
      await shard.exchange({
        node: { id: 'node', slots: 0, free: 0, running: 0, reports: [{ id, type: 'end', ending }] },
      });
    expect(idsOf(await shard.mail('app'))).toBe('a b c');
  });
});

describe('a family that is too large for one script', () => {
  test('takes scripts that do not grow with it', async () => {
    const { shard, visit } = await joinedNode();
    const largest: number[] = [];
    for (const size of [2000, 12_000]) {
      await redis.client.del(...(await redis.client.keys(key('[^mnps]*'))), key('status'));
      const [parent] = (await visit(1, [], { batches: [{ jobs: jobs(`parent${size}`) }] })).claimed;
      largest.push((await redis.measure(() => visit(0, [], { node: spawning(parent!, size) }))).largest);
      expect(await shard.load([parent!.id])).toMatchObject([{ status: { state: 'waiting', children: size } }]);
    }
    expect(largest[1]).toBeLessThan(1.2 * largest[0]!);
  });

  test('is stored once, and runs as a flow', async () => {
    const { shard, visit } = await joinedNode();
    const batch = { ...flowOf(2500), token: { sender: 'link', number: 0 } };
    for (const _ of [1, 2]) {
      const { receipts } = await shard.exchange({ batches: [batch, { jobs: [] }] });
      expect(receipts).toEqual([{}, {}]);
    }
    expect((await stored()).counts).toEqual({ ready: 2499, waiting: 1 });
    const ran: string[] = [];
    for (
      let reply = await visit(1000);
      reply.claimed.length > 0 || reply.more;
      reply = await visit(1000, reply.claimed)
    )
      ran.push(...reply.claimed.map(({ id }) => id));
    expect(ran).toEqual(batch.jobs.map(({ id }) => id));
    expect(await redis.client.keys(key('staged:*'))).toEqual([]);
  });

  test('is refused whole if its last job has a twin', async () => {
    const { shard } = await joinedNode();
    const batch = flowOf(2500, { ownId: true });
    await shard.exchange({ batches: [{ jobs: many(2500, { ownId: true }).slice(-1) }] });
    const { receipts } = await shard.exchange({ batches: [batch] });
    expect(JSON.parse(receipts[0]!.refused!)).toMatchObject({ code: 'DUPLICATE_JOB' });
    expect(await stored()).toEqual({ jobs: 'm2499', running: '', counts: { ready: 1 } });
  });

  test.each(['flow', 'spawns'])('is finished by the next caller if its own dies half way: %s', async (kind) => {
    const { shard, visit, connection } = await joinedNode();
    const [parent] = (await visit(1, [], push('parent', 0))).claimed;
    const sending = shard.exchange(
      kind === 'flow' ? { batches: [flowOf(20_000)] } : { node: spawning(parent!, 20_000) },
    );
    sending.catch(() => {});
    await until(async () => (await redis.client.hlen(key('jobs'))) > 1);
    await connection.close();
    expect(await redis.client.hlen(key('jobs'))).toBeLessThan(20_001);

    await joinedNode('other');
    const expected = kind === 'flow' ? { running: 1, waiting: 1, ready: 19_999 } : { waiting: 1, ready: 20_000 };
    expect((await stored()).counts).toEqual(expected);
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
