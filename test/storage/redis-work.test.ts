// What Redis has to do as things grow. It is counted, not timed.
import { randomUUID } from 'node:crypto';
import { job, JobReactor, RetryJob } from 'job-reactor';
import { beforeAll, expect, test, vi } from 'vitest';
import { type ProbedRedis, startProbedRedis } from './redis-probes.ts';
import { onCleanup, until } from '../support/index.ts';

vi.setConfig({ testTimeout: 300_000 });

let redis: ProbedRedis;
beforeAll(async () => {
  redis = await startProbedRedis();
});

function reactor(): JobReactor {
  const jr = new JobReactor({
    storage: redis.url,
    namespace: randomUUID(),
    port: false,
    distributors: [],
    logLevel: 'error',
    enqueueTimeout: '2m',
  });
  onCleanup(() => jr.stop());
  return jr;
}

const times = <T>(count: number, make: (index: number) => T): T[] => Array.from({ length: count }, (_, n) => make(n));

/** `prepare` sets up a case of some size, and returns the part to measure. */
async function workAt(sizes: number[], prepare: (jr: JobReactor, size: number) => Promise<() => Promise<unknown>>) {
  const results: Array<{ total: number; largest: number }> = [];
  for (const size of sizes) {
    const jr = reactor();
    results.push(await redis.measure(await prepare(jr, size)));
    await jr.stop();
  }
  return { small: results[0]!, large: results[1]! };
}

let ran = 0;
job('work.count', () => ++ran);
job('work.needs', (_, ctx) => ctx.needs.length);
job('work.steps', async ({ steps }, ctx) => {
  let sum = 0;
  for (let n = 0; n < steps; n++) sum += await ctx.step(`step ${n}`, () => 1);
  return sum;
});
job('work.limited', { rateLimit: { max: 1, per: '1d' } }, () => ++ran);
job('work.serial', { concurrency: 1, backoff: '1d' }, ({ fails }) => {
  ran++;
  if (fails) throw new Error('this holds up its group');
});

test('no script grows with the backlog when 50,000 jobs come due together', async () => {
  const { small, large } = await workAt([5000, 50_000], async (jr, size) => {
    await jr.enqueueMany(times(size, () => ({ name: 'work.count', options: { after: '1h' } })));
    await redis.skipAhead(2 * 3600);
    return async () => {
      ran = 0;
      await jr.startNode();
      await until(() => ran >= size, { timeout: 250_000 });
      await until(async () => Object.values(await jr.monitor().counts()).every((count) => count === 0));
      expect(ran).toBe(size);
    };
  });
  expect(large.largest).toBeLessThan(1.5 * small.largest);
});

test('no script grows with the backlog when 100,000 jobs are cleared', async () => {
  const { small, large } = await workAt([5000, 100_000], async (jr, size) => {
    await jr.enqueueMany(times(size, () => ({ name: 'work.count' })));
    return async () => {
      await jr.monitor().clear({ state: 'ready' });
      expect(await jr.monitor().counts()).toMatchObject({ ready: 0 });
    };
  });
  expect(large.largest).toBeLessThan(1.5 * small.largest);
});

test.each([
  { groups: 'idle', name: 'work.serial', jobs: [{}] },
  { groups: 'blocked by concurrency', name: 'work.serial', jobs: [{ fails: true }, {}] },
  { groups: 'blocked by a rate limit', name: 'work.limited', jobs: [{}, {}] },
])('a claim costs no more with 10,000 groups $groups than with ten', async ({ name, jobs }) => {
  const { small, large } = await workAt([10, 10_000], async (jr, size) => {
    ran = 0;
    await jr.enqueueMany(times(size, (group) => jobs.map((args) => ({ name, args, options: { group } }))).flat());
    await jr.startNode({ logLevel: 'silent' });
    await until(() => ran === size, { timeout: 250_000 });
    // It goes behind every other group, so each of those has been looked at once it has run.
    await jr.call(name, {}, { group: 'last', priority: 1 });
    return async () => {
      for (let n = 0; n < 50; n++) await jr.call(name, {}, { group: `new ${n}` });
      expect(ran).toBe(size + 51);
    };
  });
  expect(large.total).toBeLessThan(1.5 * small.total);
});

job('work.throttles', ({ refuses }) => {
  ran++;
  if (refuses) throw new RetryJob({ after: '1d', throttle: true });
});

test.each(['paused', 'throttled'])('a claim costs no more beside 5,000 %s groups than beside ten', async (how) => {
  const { small, large } = await workAt([10, 5000], async (jr, size) => {
    const addToEachGroup = (args: object) =>
      jr.enqueueMany(times(size, (group) => ({ name: 'work.throttles', args, options: { group } })));
    ran = 0;
    await jr.startNode({ logLevel: 'silent' });
    if (how === 'paused') await jr.monitor().pauseJobs({ name: 'work.throttles' });
    else {
      await addToEachGroup({ refuses: true });
      await until(async () => (await jr.monitor().counts()).scheduled === size, { timeout: 250_000 });
    }
    await addToEachGroup({});
    // It goes behind every other group, so each of those has been looked at once it has run.
    await jr.call('work.count', {}, { group: 'last', priority: 1 });
    return async () => {
      for (let n = 0; n < 50; n++) await jr.call('work.count', {}, { group: `new ${n}` });
      expect(ran).toBe(how === 'paused' ? 51 : size + 51);
    };
  });
  expect(large.total).toBeLessThan(1.5 * small.total);
});

test('a fan-in of 10,000 takes linear work, in short scripts', async () => {
  const { small, large } = await workAt([2000, 10_000], async (jr, size) => {
    const flow = jr.flow();
    const { id } = flow.add('work.needs', {}, { needs: times(size, () => flow.add('work.count')), keep: '1h' });
    await flow.enqueue();
    return async () => {
      await jr.startNode();
      expect(await jr.result(id)).toBe(size);
      // Its prerequisites stay for as long as it does.
      await jr.monitor().destroy(id);
      await until(async () => (await jr.monitor().counts()).completed === 0);
    };
  });
  expect(large.total).toBeLessThan(1.3 * 5 * small.total);
  expect(large.largest).toBeLessThan(1.5 * small.largest);
});

test('a chain of 10,000 takes linear work, in short scripts', async () => {
  const { small, large } = await workAt([500, 10_000], async (jr, size) => {
    const flow = jr.flow();
    let last = flow.add('work.count');
    for (let n = 1; n < size; n++)
      last = flow.add('work.count', {}, { needs: last, keep: n === size - 1 ? 60 : undefined });
    await flow.enqueue();
    return async () => {
      ran = 0;
      await jr.startNode();
      await jr.result(last.id);
      expect(ran).toBe(size);
    };
  });
  expect(large.total).toBeLessThan(1.3 * 20 * small.total);
  expect(large.largest).toBeLessThan(2 * small.largest);
});

test('10,000 steps take linear work', async () => {
  const { small, large } = await workAt([500, 10_000], async (jr, steps) => {
    await jr.startNode();
    return async () => expect(await jr.call('work.steps', { steps })).toBe(steps);
  });
  expect(large.total).toBeLessThan(1.3 * 20 * small.total);
  expect(large.largest).toBeLessThan(2 * small.largest);
});

test.each([
  { kinds: 'queues that the node does not take', queues: ['default'], make: (n) => ['work.count', { queue: `q${n}` }] },
  { kinds: 'queues with a job that it does not define', make: (n) => ['work.unknown', { queue: `q${n}` }] },
  { kinds: 'names that it does not define', make: (n) => [`work.unknown${n}`, {}] },
  { kinds: 'nodes that jobs wait for', make: (n) => ['work.count', { node: `n${n}`, strictNode: true }] },
  { kinds: 'priorities of a job at its rate limit', make: (n) => ['work.limited', { priority: -n }] },
  { kinds: 'priorities of a paused queue', make: (n) => ['work.count', { queue: 'paused', priority: -n }] },
])('a call costs no more beside 5,000 $kinds than beside ten', async ({ make, queues }) => {
  const { small, large } = await workAt([10, 5000], async (jr, size) => {
    await jr.monitor().pauseQueue('paused');
    await jr.enqueueMany(times(size, make).map(([name, options]: any) => ({ name, options })));
    await jr.startNode({ queues, logLevel: 'silent' });
    await jr.call('work.count');
    return async () => {
      for (let n = 0; n < 50; n++) await jr.call('work.count');
    };
  });
  expect(large.total).toBeLessThan(1.5 * small.total);
});
