// What an app and its nodes make of a Redis that loses scripts or replies, fills up, or holds what it should not.
import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { FatalError, job, JobReactor, type Logger, PauseJob, type Settings } from 'job-reactor';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { onCleanup, type RedisServer, startProxy, startRedis, until } from '../support/index.ts';

let server: RedisServer;
let redis: Redis;
let namespace: string;
let complaints: string[];
let runs: number[];
let onRun: (n: number) => unknown;

beforeAll(async () => {
  server = await startRedis();
  redis = new Redis(server.url);
  onCleanup(() => redis.disconnect());
});
beforeEach(() => {
  namespace = randomUUID();
  complaints = [];
  runs = [];
  onRun = () => {};
});

const complain = (...parts: unknown[]) => void complaints.push(String(parts.at(-1)));
const logger: Logger = { debug() {}, info() {}, warn: complain, error: complain, child: () => logger };

function reactor(settings: Settings = {}): JobReactor {
  const jr = new JobReactor({ storage: server.url, namespace, port: false, distributors: [], logger, ...settings });
  onCleanup(() => jr.stop());
  return jr;
}

job('redis.note', async ({ n }) => {
  runs.push(n);
  await onRun(n);
  return n;
});

const upTo = (count: number) => Array.from({ length: count }, (_, n) => n);
const sorted = (numbers: number[]) => numbers.toSorted((a, b) => a - b);
const key = (name: string) => `{${namespace}:0}:${name}`;

async function counts(jr: JobReactor) {
  return Object.fromEntries(Object.entries(await jr.monitor().counts()).filter(([, count]) => count > 0));
}
const drained = (jr: JobReactor) => until(async () => Object.keys(await counts(jr)).length === 0);

test('a flush of scripts and functions halfway through 200 jobs goes unnoticed', async () => {
  const jr = reactor();
  await reactor().startNode({ concurrency: 5 });
  onRun = (n) => n === 100 && redis.multi().script('FLUSH').function('FLUSH').exec();
  expect(await Promise.all(upTo(200).map((n) => jr.call('redis.note', { n })))).toEqual(upTo(200));
  expect(sorted(runs)).toEqual(upTo(200));
  expect(await redis.info('errorstats')).toContain('NOSCRIPT');
  expect(complaints).toEqual([]);
});

describe('when the connection is cut after a script ran, before its reply', () => {
  async function behindProxy(settings?: Settings) {
    const proxy = await startProxy(server.port);
    return { proxy, jr: reactor({ storage: `redis://${proxy.address}`, ...settings }) };
  }

  test('a job is added once, and is not its own duplicate', async () => {
    const { proxy, jr } = await behindProxy();
    await jr.enqueue('redis.note', { n: 0 });
    for (const options of [{}, { id: 'own' }, { unique: true }]) {
      const cut = proxy.cutAfter(0, 'toClient');
      expect(await jr.enqueue('redis.note', { n: 1 }, options)).toMatchObject({ duplicate: false });
      await cut;
    }
    expect(await counts(jr)).toEqual({ ready: 4 });
  });

  test('a job that has finished and gone by then is not added again', async () => {
    const { proxy, jr } = await behindProxy();
    await jr.enqueue('redis.note', { n: 0 });
    const worker = reactor();
    await worker.startNode();
    await drained(worker);
    proxy.stall('toClient');
    const receipt = jr.enqueue('redis.note', { n: 1 });
    await until(() => runs.length === 2);
    await drained(worker);
    proxy.drop();
    proxy.heal();
    await receipt;
    await drained(worker);
    expect(runs).toEqual([0, 1]);
  });

  test('a command gives the answer that it had', async () => {
    const { proxy, jr } = await behindProxy();
    const { id } = await jr.enqueue('redis.note', { n: 0 });
    const cut = proxy.cutAfter(0, 'toClient');
    expect(await jr.cancel(id)).toBe(true);
    await cut;
  });

  test('the jobs that a node claimed run once, and their results arrive', async () => {
    const app = reactor();
    const results = Promise.all(upTo(12).map((n) => app.call('redis.note', { n })));
    await until(async () => (await counts(app)).ready === 12);
    const { proxy, jr } = await behindProxy();
    let cuts = 0;
    // The next reply is to the exchange that ends this job and claims another.
    onRun = (n) => void (n % 3 === 0 && proxy.cutAfter(0, 'toClient').then(() => cuts++));
    await jr.startNode({ concurrency: 1 });
    expect(await results).toEqual(upTo(12));
    await drained(app);
    expect({ runs, cuts }).toEqual({ runs: upTo(12), cuts: 4 });
  });

  test('an app that shares a process with the node gets the results that were in the reply', async () => {
    const { proxy, jr } = await behindProxy();
    await jr.startNode();
    let cut: Promise<void> | undefined;
    onRun = () => void (cut = proxy.cutAfter(0, 'toClient'));
    expect(await jr.call('redis.note', { n: 7 })).toBe(7);
    await cut;
    expect(runs).toEqual([7]);
  });
});

test('a Redis user who may use no channel gets a warning, and jobs still run', async () => {
  await redis.acl('SETUSER', 'deaf', 'on', '>word', '~*', '+@all', 'resetchannels');
  const jr = reactor({ storage: server.url.replace('//', '//deaf:word@') });
  await jr.enqueue('redis.note', { n: 0 }, { after: '50ms' });
  await jr.startNode();
  expect(await jr.call('redis.note', { n: 1 }, { after: '50ms' })).toBe(1);
  expect(runs).toEqual([0, 1]);
  expect(complaints).toContainEqual(expect.stringMatching(/NOPERM.*allow/));
});

test('a Redis user who may not count subscribers still recovers the jobs of a dead node', async () => {
  await redis.acl('SETUSER', 'uncounting', 'on', '>word', '~*', '&*', '+@all', '-pubsub|numsub');
  const settings = { storage: server.url.replace('//', '//uncounting:word@'), lease: '1s' };
  const proxy = await startProxy(server.port);
  const dying = reactor({ ...settings, storage: `redis://${proxy.address}`, shutdownTimeout: 0 });
  await dying.startNode();
  onRun = () => runs.length === 1 && new Promise(() => proxy.stall());
  const jr = reactor(settings);
  const result = jr.call('redis.note', { n: 1 });
  await until(() => runs.length === 1);
  await jr.startNode();
  expect(await result).toBe(1);
  expect(runs).toEqual([1, 1]);
});

test('a Redis user who lacks a command that scripts need is refused at the start, with the rule to add', async () => {
  await redis.acl('SETUSER', 'partial', 'on', '>word', '~*', '&*', '+@all', '-unlink', '-zrem');
  await expect(reactor({ storage: server.url.replace('//', '//partial:word@') }).startNode()).rejects.toMatchObject({
    code: 'AUTH_FAILED',
    message: expect.stringContaining('add +unlink +zrem to'),
  });
});

test.each(['-fcall', '-function'])('with %s, jobs run through EVAL', async (rule) => {
  const own = await startRedis({ config: `user default on nopass ~* &* +@all ${rule}` });
  const jr = reactor({ storage: own.url });
  await jr.startNode();
  expect(await Promise.all(upTo(20).map((n) => jr.call('redis.note', { n })))).toEqual(upTo(20));
  expect(await own.cli('info', 'memory')).toContain('number_of_functions:0');
  // Once from the node, and at most once from the app, which may never write to Redis itself.
  expect(complaints.length).toBeLessThanOrEqual(2);
  expect([...new Set(complaints)]).toEqual([expect.stringContaining('runs our code through EVAL')]);
});

test('results that together pass a cap on the size of a request are stored apart', async () => {
  const capped = await startRedis({ args: ['--client-query-buffer-limit', '10mb', '--proto-max-bulk-len', '10mb'] });
  job('redis.large', async ({ n }) => {
    runs.push(n);
    await until(() => runs.length === 3);
    return 'x'.repeat(6_000_000);
  });
  const jr = reactor({ storage: capped.url, removeDoneJobs: false });
  await jr.startNode();
  const results = await Promise.all(upTo(3).map((n) => jr.call('redis.large', { n }, { tags: ['large'] })));
  expect(results.map((result: any) => result.length)).toEqual([6e6, 6e6, 6e6]);
  expect(complaints).toEqual([]);
});

test('an idle node sends four commands a beat, and beats less than once a second', async () => {
  const own = await startRedis();
  await reactor({ storage: own.url }).startNode();
  const client = new Redis(own.url);
  const monitor = await client.monitor();
  onCleanup(() => [client, monitor].forEach((each) => each.disconnect()));
  const seen: Array<{ at: number; name: string }> = [];
  monitor.on('monitor', (at: string, [name]: string[]) => {
    // The subscriber pings on its own schedule. redis-hosted.test.ts counts that too.
    if (name !== 'ping') seen.push({ at: Number(at), name: name!.toLowerCase() });
  });
  const beats = () => seen.flatMap(({ name }, index) => (name === 'time' ? index : []));
  await until(() => beats().length >= 6);
  const [from, to] = beats().slice(3);
  expect(seen.slice(from, to).map(({ name }) => name)).toEqual(['time', 'mget', 'mset', 'fcall']);
  expect(seen[beats()[5]!]!.at - seen[from!]!.at).toBeGreaterThan(2);
});

describe('memory', () => {
  test('an eviction policy gets a warning that names it', async () => {
    const { url } = await startRedis({ args: ['--maxmemory-policy', 'allkeys-lru'] });
    await reactor({ storage: url }).enqueue('redis.note', { n: 0 });
    expect(complaints).toEqual([expect.stringMatching(/allkeys-lru.*noeviction/)]);
  });

  test('a full Redis refuses new jobs clearly, while a node that starts then drains the stored ones', async () => {
    const full = await startRedis();
    const jr = reactor({ storage: full.url });
    const padding = 'x'.repeat(10_000);
    await jr.enqueueMany(upTo(300).map((n) => ({ name: 'redis.note', args: { n, padding } })));
    await full.cli('config', 'set', 'maxmemory', '1');
    const refusal = { code: 'STORAGE_FULL', message: expect.stringContaining('maxmemory') };
    await expect(jr.enqueue('redis.note', { n: -1 })).rejects.toMatchObject(refusal);

    await reactor({ storage: full.url }).startNode();
    await drained(jr);
    expect(sorted(runs)).toEqual(upTo(300));
    await full.cli('config', 'set', 'maxmemory', '0');
    expect(await jr.call('redis.note', { n: 300 })).toBe(300);
  });
});

describe('a stored job that cannot be decoded is kept as failed, and the queue goes on', () => {
  const damages: Record<string, (id: string, record: string) => Promise<unknown>> = {
    record: (id) => redis.hset(key('jobs'), id, 'rubbish'),
    options: (id, record) => redis.hset(key('jobs'), id, record.replace('{"name"', '{"tags":7,"x":{"name"')),
    'option types': (id, record) => redis.hset(key('jobs'), id, record.replace('}\t', ',"tags":7}\t')),
    args: (id, record) => redis.hset(key('jobs'), id, record.slice(0, -1)),
  };
  const kinds = { plain: {}, tagged: { tags: ['t'] }, scheduled: { after: '200ms' } };
  const cases = Object.keys(damages).flatMap((part) => Object.keys(kinds).map((kind) => ({ part, kind })));

  test.each([...cases, { part: 'status', kind: 'tagged' }, { part: 'status', kind: 'scheduled' }])(
    'the $part of a $kind job',
    async ({ part, kind }) => {
      const jr = reactor({ removeFailedJobs: true });
      const [, damaged] = await jr.enqueueMany(
        upTo(3).map((n) => ({ name: 'redis.note', args: { n }, options: kinds[kind] })),
      );
      const { id } = damaged!;
      if (part === 'status') await redis.hset(key('status'), id, 'rubbish');
      else await damages[part]!(id, (await redis.hget(key('jobs'), id))!);

      await jr.startNode();
      await expect.poll(() => counts(jr), { timeout: 5000 }).toEqual({ failed: 1 });
      expect(sorted(runs)).toEqual([0, 2]);
      expect(await jr.monitor().load(id)).toMatchObject({ state: 'failed', lastError: { code: 'JOB_UNREADABLE' } });
      expect(await jr.monitor().destroy(id)).toBe(true);
      expect(await counts(jr)).toEqual({});
    },
  );
});

test('a job whose prerequisites storage has lost fails, and does not run without them', async () => {
  const jr = reactor();
  const flow = jr.flow();
  const { id } = flow.add('redis.note', { n: 1 }, { needs: flow.add('redis.note', { n: 0 }) });
  await flow.enqueue();
  expect(await redis.hdel(key('links'), `n${id}`)).toBe(1);

  await jr.startNode();
  await expect(jr.result(id)).rejects.toMatchObject({ code: 'JOB_UNREADABLE' });
  expect(runs).toEqual([0]);
});

test('a slow reply does not shorten the duration of a step or an attempt', async () => {
  job('redis.step', { maxAttempts: 1 }, (_, { step }) =>
    step('slow', async () => {
      // Its start is reported, and the reply waits unread.
      await setImmediate();
      await setImmediate();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
      await setImmediate();
      await setImmediate();
      throw new Error('late');
    }),
  );
  const jr = reactor();
  await reactor().startNode();
  await expect(jr.call('redis.step', {}, { id: 'x' })).rejects.toThrow('late');
  const { steps, attempts } = (await jr.monitor().load('x'))!;
  expect(steps[0]!.durationMs).toBeGreaterThanOrEqual(299);
  expect(+attempts[0]!.finishedAt - +attempts[0]!.startedAt).toBeGreaterThanOrEqual(299);
});

describe('a mismatch is refused, naming both sides', () => {
  const mismatch = (message: RegExp) => ({ code: 'VERSION_MISMATCH', message: expect.stringMatching(message) });

  async function setFormat(format: number) {
    await redis.set(key('meta'), JSON.stringify({ ...JSON.parse((await redis.get(key('meta')))!), format }));
  }

  test('the format, at the start and while running', async () => {
    const running = reactor();
    await running.enqueue('redis.note', { n: 0 });
    await setFormat(3);
    await expect(reactor().enqueue('redis.note')).rejects.toMatchObject(mismatch(/format 3.*format 2/));
    await expect(reactor().startNode()).rejects.toMatchObject(mismatch(/format 3.*format 2/));
    await expect(running.enqueue('redis.note')).rejects.toMatchObject(mismatch(/format 3/));
    expect(await redis.hlen(key('jobs'))).toBe(1);
  });

  test('the number of shards, which is taken from Redis where it is not set', async () => {
    await reactor({ shards: 3 }).enqueueMany(upTo(30).map((n) => ({ name: 'redis.note', args: { n } })));
    await expect(reactor({ shards: 2 }).enqueue('redis.note')).rejects.toMatchObject(mismatch(/3 shards.* 2/));
    await expect(reactor({ shards: 1 }).startNode()).rejects.toMatchObject(mismatch(/3 shards.* 1/));
    await reactor().startNode();
    await until(() => runs.length === 30);
  });
});

job('redis.everything', { concurrency: 1, backoff: '1ms' }, async ({ how }, ctx) => {
  await ctx.step('first', () => ctx.progress(1));
  if (how === 'spawn') ctx.spawn('redis.everything', {}, { tags: ['child'] });
  if (how === 'retry' && ctx.attempt < 3) throw new Error('again');
  if (how === 'fail') throw new FatalError('for good');
  if (how === 'pause') throw new PauseJob('wait');
});

test.each([1, 3])('with shards: %i, Redis returns to its starting keys, history aside', async (shards) => {
  const jr = reactor({ shards });
  await jr.startNode();
  const name = 'redis.everything';
  const flow = jr.flow();
  const first = flow.add(name, { how: 'spawn' });
  const last = flow.add(name, {}, { needs: [first, flow.add(name, { how: 'fail' })], runOnFailure: true, keep: '1h' });
  await flow.enqueue();
  await jr.schedule('tick', name, {}, { period: '1h' });
  await jr.enqueue(name, { how: 'pause' });
  await jr.enqueue(name, {}, { after: '1h', expiresIn: '2h', unique: true, tags: ['a'] });
  await Promise.all([
    jr.result(last.id),
    ...upTo(6).map((n) => jr.call(name, { how: 'retry' }, { group: n % 2, priority: n, onProgress() {} })),
    jr.call(name, {}, { debounce: { key: 'k', wait: '10ms' } }),
  ]);
  // The job that is kept can be retried by hand, so its prerequisite stays too.
  await expect
    .poll(() => counts(jr), { timeout: 10_000 })
    .toEqual({ scheduled: 2, paused: 1, completed: 2, failed: 1 });
  await jr.monitor().clear({});
  await jr.stop();

  const left = (await redis.keys(`{${namespace}:*`)).filter((each) => !each.includes(':history:'));
  expect(left.toSorted()).toEqual(upTo(shards).map((shard) => `{${namespace}:${shard}}:meta`));
});
