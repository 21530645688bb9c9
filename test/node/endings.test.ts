// What a node makes heard of each way in which a job can end, and what it keeps while a handler winds down.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { JR, type JobReactor } from 'job-reactor';
import { testReactor } from 'job-reactor/testing';
import { describe, expect, test } from 'vitest';
import { errorText } from '../../dist/core/index.js';
import { MemoryStorage } from '../../dist/storage/memory/storage.js';
import { eachStorage, onCleanup, until } from '../support/index.ts';
import { addNode, define, failureOf, gate, range, reactor, startApp, startNode, startPair } from '../support/rig.ts';

function eventsOf(host: JobReactor): string[] {
  const heard: string[] = [];
  for (const type of ['completed', 'failed', 'cancelled'] as const)
    host.on(`job:${type}`, ({ name, error }: any) => heard.push([name, type, error?.code].join(' ').trim()));
  return heard;
}

function defineHooked(handler: Parameters<typeof define>[1] = () => {}) {
  const hooked: string[] = [];
  const failure = (args: any, _: unknown, error: any) => void hooked.push(`${args.n} ${error.code}`);
  return { name: define({ hooks: { failure } }, handler), hooked };
}

async function historyOf(app: JobReactor, name: string) {
  const buckets = await app.monitor().history({ name });
  const sum = (figure: 'completed' | 'failed') => buckets.reduce((all, bucket) => all + bucket[figure], 0);
  return { completed: sum('completed'), failed: sum('failed') };
}

const fails = () => define({ maxAttempts: 1 }, () => Promise.reject(new Error('no')));

eachStorage((storage) => {
  describe('a failure outside an attempt', () => {
    test('of a job that expired with no node up is heard once, on one of the nodes that come', async () => {
      const { name, hooked } = defineHooked();
      const app = await startApp(storage.settings);
      await failureOf(app.call(name, { n: 1 }, { expiresIn: '20ms' }));
      const nodes = await Promise.all(['a', 'b'].map((each) => addNode(app, { ...storage.settings, name: each })));
      await until(() => hooked.length > 0);
      await Promise.all(nodes.map((node) => node.stop()));
      expect(hooked).toEqual(['1 JOB_EXPIRED']);
      expect(nodes.flatMap(({ logs }) => logs).filter(({ msg }) => msg === 'job failed')).toHaveLength(1);
    });

    test('of a parent has its hook and event, and history counts each parent once', async () => {
      const children = [define(() => {}), fails()];
      const { name, hooked } = defineHooked(({ n }, ctx) => void ctx.spawn(children[n]!));
      const { app, node } = await startPair(storage);
      const heard = eventsOf(node.host);
      await app.call(name, { n: 0 });
      await failureOf(app.call(name, { n: 1 }));
      await until(async () => hooked.length > 0 && (await historyOf(app, children[1]!)).failed === 1);
      expect(hooked).toEqual(['1 CHILD_FAILED']);
      expect(heard.filter((line) => line.startsWith(`${name} failed`))).toEqual([`${name} failed CHILD_FAILED`]);
      expect(await historyOf(app, name)).toEqual({ completed: 1, failed: 1 });
    });

    test('has its hook awaited by a graceful stop', async () => {
      const stages: string[] = [];
      const failure = async () => {
        stages.push('began');
        stages.push(await sleep(200, 'ended'));
      };
      const child = fails();
      const name = define({ hooks: { failure } }, (_, ctx) => void ctx.spawn(child));
      const { app, node } = await startPair(storage);
      await app.enqueue(name);
      await until(() => stages.length > 0);
      await node.stop({ timeout: '5s' });
      expect(stages).toEqual(['began', 'ended']);
    });
  });

  describe('the next job of a limit waits for a handler that winds down', () => {
    test.each(['cancel', 'destroy', 'timeout', 'shutdown'] as const)('after a %s', async (how) => {
      const stages: string[] = [];
      const name = define({ concurrency: 1, maxAttempts: 1 }, async (_, { signal }) => {
        if (stages.push('start') > 1) return;
        await once(signal, 'abort');
        await sleep(300);
        stages.push('end');
      });
      const { app, node, monitor } = await startPair(storage);
      const { id } = await app.enqueue(name, {}, { timeout: how === 'timeout' ? '200ms' : '1m' });
      await until(() => stages.length > 0);
      await app.enqueue(name);
      if (how === 'shutdown') {
        await addNode(app, { ...storage.settings, name: 'next' });
        await node.stop({ timeout: 0 });
      } else if (how !== 'timeout') await monitor[how](id);
      await until(() => stages.length >= 3, { timeout: how === 'shutdown' ? 10_000 : 3000 });
      expect(stages.slice(0, 3)).toEqual(['start', 'end', 'start']);
    });

    test('but for no longer than the grace', async () => {
      let starts = 0;
      const never = gate();
      const name = define({ concurrency: 1 }, () => (++starts === 1 ? never : starts));
      const { app, monitor } = await startPair(storage);
      const { id } = await app.enqueue(name);
      await until(() => starts === 1);
      await monitor.cancel(id);
      expect(await app.call(name)).toBe(2);
    });
  });

  test('a backoff function is called once for an attempt that has hooks', async () => {
    let calls = 0;
    const name = define({ backoff: () => (calls++, 0), hooks: { error() {} }, maxAttempts: 2 }, () =>
      Promise.reject(1),
    );
    await failureOf((await startPair(storage)).app.call(name));
    expect(calls).toBe(1);
  });

  test('no async context reaches another job, and a feedback has that of its own enqueue', async () => {
    const als = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    const look = () => void seen.push(als.getStore());
    const inner = define((_, ctx) => {
      look();
      als.enterWith('eve');
      ctx.progress(1);
    });
    const outer = define({ hooks: { before: look } }, (_, ctx) => als.run('ada', () => ctx.enqueue(inner)));
    const { app, node } = await als.run('boot', () => startPair(storage));
    node.host.on('job:started', look);
    const feedbacks: string[] = [];
    const users = ['bob', 'cy', 'di'];
    for (const user of users) {
      const note = () => void feedbacks.push(`${user} ${als.getStore()}`);
      void als.run(user, () => app.enqueue(inner, {}, { onProgress: note }, note));
    }
    await app.call(outer);
    await until(() => seen.length === 10 && feedbacks.length === 6);
    expect(seen).toEqual(range(10).map(() => undefined));
    expect(feedbacks.toSorted()).toEqual(users.flatMap((user) => [`${user} ${user}`, `${user} ${user}`]));
  });

  test.runIf(storage.kind === 'redis')(
    'a retention rule that is turned on covers the jobs that have failed',
    async () => {
      const name = fails();
      const { app, node, monitor } = await startPair(storage);
      await Promise.all(range(50).map(() => failureOf(app.call(name))));
      await node.stop();
      await addNode(app, { ...storage.settings, name: 'next', removeFailedJobs: { keep: 10 } });
      await expect.poll(async () => (await monitor.counts()).failed).toBe(10);
    },
  );
});

test('the test kit runs the hook and the event of a job that expires', async () => {
  const { name, hooked } = defineHooked();
  const kit = testReactor({ logLevel: 'silent' });
  onCleanup(() => kit.stop());
  const heard = eventsOf(JR);
  await JR.monitor().pauseQueue('default');
  await JR.enqueue(name, { n: 1 }, { expiresIn: '1m' });
  await kit.advance('2m');
  expect([hooked, heard]).toEqual([['1 JOB_EXPIRED'], [`${name} failed JOB_EXPIRED`]]);
});

describe('when something happens to an exchange', () => {
  /** `tamper` stands between the node and its storage. */
  async function startTampered(tamper: (request: any, shard: any) => Promise<any>) {
    const storage = new MemoryStorage();
    const open = async (options: any) => {
      const connection = await storage.open(options);
      const shard = connection.shards[0]!;
      const get = (_: unknown, key: string) =>
        key === 'exchange' ? (request: any) => tamper(request, shard) : (shard as any)[key]?.bind(shard);
      return { ...connection, shards: [new Proxy(shard, { get })] };
    };
    const node = await startNode({ storage: { open }, distributors: [] });
    return { app: reactor({ storage }), node, heard: eventsOf(node.host) };
  }

  test('a cancel that wins against a completion is heard as a cancel', async () => {
    const name = define(() => {});
    const { app, heard } = await startTampered(async (request, shard) => {
      for (const { id } of request.node.reports) await shard.exchange({ commands: [{ type: 'cancel', id }] });
      return shard.exchange(request);
    });
    await app.enqueue(name);
    await until(() => heard.length > 0);
    expect(heard).toEqual([`${name} cancelled`]);
  });

  test('a result that can never be stored is heard only as a failure', async () => {
    const { name, hooked } = defineHooked();
    const { app, heard } = await startTampered(async (request, shard) => {
      const [report] = request.node.reports;
      if (!report) return shard.exchange(request);
      await shard.exchange({ commands: [{ type: 'cancel', id: report.id }] });
      const error = errorText('PAYLOAD_TOO_LARGE', 'too large');
      return { ...(await shard.exchange(request)), failures: [{ ...report.job, error }] };
    });
    await app.enqueue(name, { n: 1 });
    await until(() => hooked.length > 0);
    expect([hooked, heard]).toEqual([['1 PAYLOAD_TOO_LARGE'], [`${name} failed PAYLOAD_TOO_LARGE`]]);
  });

  test('the tallies of one that fails are kept', async () => {
    const name = define(() => {});
    let refusals = 0;
    const { app } = await startTampered(async (request, shard) => {
      if (request.node.tallies && refusals++ === 0) throw new Error('refused');
      return shard.exchange(request);
    });
    await app.call(name);
    await expect.poll(() => historyOf(app, name), { timeout: 5000 }).toEqual({ completed: 1, failed: 0 });
  });

  test('a lease that lapses just before a change of profile is not hidden by the join', async () => {
    let reason: any;
    let isRunning = false;
    const name = define(async (_, { signal }) => {
      if (isRunning) return;
      isRunning = true;
      await once(signal, 'abort');
      reason = signal.reason;
    });
    let hasLapsed = false;
    const { app, node } = await startTampered(async (request, shard) => {
      if (isRunning && request.node.join && !hasLapsed) {
        hasLapsed = true;
        await shard.exchange({ node: { id: request.node.id, slots: 0, free: 0, running: 0, leave: true } });
      }
      return shard.exchange(request);
    });
    await app.enqueue(name);
    await until(() => isRunning);
    define(() => {});
    expect((await until(() => reason)).code).toBe('LEASE_LOST');
    expect(node.logs.map(({ msg }) => msg)).toContainEqual(expect.stringContaining('taken for dead'));
  });
});
