// Inputs, keys, order and a parent's outcome, through a retry by hand, a clear, a changed definition and a lost node.
import { job, type JobReactor, PauseJob } from 'job-reactor';
import { Monitor } from 'job-reactor/monitor';
import { beforeEach, expect, test } from 'vitest';
import { eachStorage, onCleanup, until } from '../support/index.ts';
import {
  addNode,
  define,
  freshName,
  gate,
  range,
  startApp,
  startPair,
  untilEmpty,
  untilGone,
  untilState,
} from '../support/rig.ts';

let ran: string[];
let broken: Set<string>;
let gates: Record<string, Promise<void>>;
let inputs: Record<string, unknown[]>;
beforeEach(() => void ([ran, broken, gates, inputs] = [[], new Set(), {}, {}]));

const task: string = define({ maxAttempts: 1 }, async ({ label, children = [] }, ctx) => {
  ran.push(label);
  inputs[label] = ctx.needs.map(({ state, result }) => result ?? state);
  await gates[label];
  if (broken.delete(label)) throw new Error(`${label} broke`);
  for (const child of children) ctx.spawn(task, child);
  return `${label}!`;
});
const family = { label: 'parent', children: [{ label: 'a' }, { label: 'b' }] };
const idOf = (app: JobReactor, label: string, state: 'failed' | 'running') =>
  until(async () => (await app.monitor().list({ state })).jobs.find(({ args }: any) => args.label === label)?.id);

/** A flow in which each job needs the one before it. Resolves with their ids. */
async function chain(app: JobReactor, labels: string, options = {}): Promise<string[]> {
  const flow = app.flow();
  const refs: any[] = [];
  for (const label of labels) refs.push(flow.add(task, { label }, { needs: refs.slice(-1), ...options }));
  await flow.enqueue();
  return refs.map(({ id }) => id);
}

eachStorage((storage) => {
  test('a job of a flow has its inputs when it is retried by hand, and then they go', async () => {
    const { app, monitor } = await startPair(storage);
    broken.add('b');
    const [, b] = await chain(app, 'ab');
    await untilState(app, b!, 'failed');
    inputs = {};
    expect(await monitor.retry(b!)).toBe(true);
    await untilEmpty(app);
    expect([ran, inputs]).toEqual([['a', 'b', 'b'], { b: ['a!'] }]);
  });

  test('retrying all failed jobs takes a flow on from the job that broke', async () => {
    const { app, monitor } = await startPair(storage);
    broken.add('b');
    const ids = await chain(app, 'abcd');
    await untilState(app, ids[3]!, 'failed');
    expect(await monitor.bulk('retry')).toMatchObject({ changed: 3 });
    await untilEmpty(app);
    expect([ran.join(''), inputs.b, inputs.d]).toEqual(['abbcd', ['a!'], ['c!']]);
  });

  test('a parent completes if its failed child is retried while the sibling runs', async () => {
    const { app, monitor } = await startPair(storage);
    const sibling = gate();
    gates.b = sibling;
    broken.add('a');
    const result = app.call(task, family);
    const a = await idOf(app, 'a', 'failed');
    await monitor.retry(a);
    await untilGone(app, a);
    sibling.open();
    expect(await result).toBe('parent!');
  });

  test('retrying all failed jobs runs only the descendant that failed', async () => {
    const { app, monitor } = await startPair(storage);
    broken.add('a');
    const { id } = await app.enqueue(task, { label: 'top', children: [family] }, { keep: '1h' });
    await untilState(app, id, 'failed');
    expect(await monitor.bulk('retry', { state: 'failed' })).toMatchObject({ changed: 3 });
    expect(await untilState(app, id, 'completed')).toMatchObject({ result: 'top!' });
    expect(ran.toSorted()).toEqual(['a', 'a', 'b', 'parent', 'top']);
  });

  test('a retried job is unique again, and is not retried beside a twin', async () => {
    const { app, monitor } = await startPair(storage);
    const enqueue = () => app.enqueue(task, { label: 'a' }, { unique: { until: 'finished' } });
    broken.add('a');
    const { id } = await enqueue();
    await untilState(app, id, 'failed');
    gates.a = gate();
    const twin = await enqueue();
    expect(await monitor.bulk('retry')).toMatchObject({ changed: 0 });
    await monitor.cancel(twin.id);
    expect(await monitor.retry(id)).toBe(true);
    expect(await enqueue()).toMatchObject({ id, duplicate: true });
  });

  test('clearing takes no input from a job that can still run, and counts what it removes', async () => {
    const { app, monitor } = await startPair(storage, { removeDoneJobs: false });
    broken.add('c');
    const [a, b, c] = await chain(app, 'abc');
    await untilState(app, c!, 'failed');
    expect(await monitor.clear({ state: 'completed' })).toMatchObject({ changed: 0, cursor: undefined });
    inputs = {};
    await monitor.retry(c!);
    await untilState(app, c!, 'completed');
    expect(inputs).toEqual({ c: ['b!'] });
    expect([await monitor.load(a!), await monitor.load(b!)]).toMatchObject([{ result: 'a!' }, { result: 'b!' }]);
    expect(await monitor.clear()).toMatchObject({ changed: 3 });
    await untilEmpty(app);
  });

  test('a group that used up its rate limit goes on once a looser one is deployed', async () => {
    const name = freshName();
    const deploy = (max: number) => job(name, { rateLimit: { max, per: '1h' } }, ({ n }: any) => void ran.push(n));
    deploy(1);
    const { app, node, monitor } = await startPair(storage);
    for (const n of range(3)) await app.enqueue(name, { n }, { group: 'g' });
    await until(async () => (await monitor.list({ state: 'ready' })).jobs[1]?.blocked?.reason === 'rate-limit');
    await node.stop();
    deploy(100);
    await addNode(app, { ...storage.settings, name: 'next' });
    await until(() => ran.length === 3);
    expect(ran).toEqual([0, 1, 2]);
  });

  test('a cron slot that came due with no node up runs, with the args that were declared since', async () => {
    const app = await startApp(storage.settings);
    const soon = new Date(Date.now() + 2000);
    const cron = `${soon.getUTCSeconds()} ${soon.getUTCMinutes()} * * * *`;
    await app.schedule('hourly', task, { label: 'old' }, { cron });
    await until(() => Date.now() > +soon);
    await app.schedule('hourly', task, { label: 'new' }, { cron });
    await addNode(app, { ...storage.settings, name: 'late' });
    await until(() => ran.length);
    expect(ran).toEqual(['new']);
  });

  test('a debounced job that is called without a pause keeps its place once maxWait has passed', async () => {
    const { app } = await startPair(storage, { concurrency: 1 });
    const busy = gate();
    gates.busy = busy;
    await app.enqueue(task, { label: 'busy' });
    await until(() => ran.length);
    const call = (label: string) =>
      app.enqueue(task, { label }, { debounce: { key: 'k', wait: '50ms', maxWait: '80ms' } });
    const { id } = await call('first');
    await until(async () => (await call('next')) && (await app.monitor().load(id))?.state === 'ready');
    // A job with an id waits in the same storage as the debounced one, on memory too.
    await app.enqueue(task, { label: 'later' }, { id: 'later' });
    await call('last');
    busy.open();
    await untilEmpty(app);
    expect(ran).toEqual(['busy', 'last', 'later']);
  });

  test('an ordered group waits for its paused head, on the next node too', async () => {
    const { app, node } = await startPair(storage);
    const name = define({ concurrency: 1 }, ({ label }, ctx) => {
      if (label === 'a' && !ctx.input) throw new PauseJob('approve it');
      ran.push(label);
    });
    const { id } = await app.enqueue(name, { label: 'a' }, { group: 'g' });
    await app.enqueue(name, { label: 'b' }, { group: 'g' });
    await untilState(app, id, 'paused');
    await node.stop();
    await addNode(app, { ...storage.settings, name: 'next' });
    await app.call(name, { label: 'other' }, { group: 'other' });
    await app.resume(id, true);
    await untilEmpty(app);
    expect(ran).toEqual(['other', 'a', 'b']);
  });

  test('the jobs of two nodes that stop in turn run again oldest first', async () => {
    const app = await startApp(storage.settings);
    const nodes = [];
    for (const labels of ['abc', 'def']) {
      nodes.push(await addNode(app, { ...storage.settings, name: labels, concurrency: 3 }));
      for (const label of labels) {
        gates[label] = gate();
        await app.enqueue(task, { label });
      }
      await until(() => ran.length === 3 * nodes.length);
    }
    await app.monitor().pauseQueue('default');
    await app.enqueue(task, { label: 'g' });
    for (const node of nodes) await node.stop();
    [ran, gates] = [[], {}];
    await app.monitor().resumeQueue('default');
    await addNode(app, { ...storage.settings, name: 'next', concurrency: 1 });
    await untilEmpty(app);
    expect(ran.join('')).toBe('abcdefg');
  });

  test('a retried job keeps its inputs and its key when its node stops', async () => {
    const { app, node, monitor } = await startPair(storage);
    const unique = { unique: { until: 'finished' } } as const;
    broken.add('b');
    const [, b] = await chain(app, 'ab', unique);
    await untilState(app, b!, 'failed');
    gates.b = gate();
    await monitor.retry(b!);
    await until(() => ran.length === 3);
    await node.stop();
    inputs = {};
    const finish = gate();
    gates.b = finish;
    await addNode(app, { ...storage.settings, name: 'next' });
    expect(await until(() => inputs.b)).toEqual(['a!']);
    expect(await app.enqueue(task, { label: 'b' }, unique)).toMatchObject({ id: b, duplicate: true });
    finish.open();
    await untilEmpty(app);
  });

  test('a retried parent completes on the next node when its own stops', async () => {
    const { app, node, monitor } = await startPair(storage);
    broken.add('a');
    const { id } = await app.enqueue(task, family, { keep: '1h' });
    await untilState(app, id, 'failed');
    gates.a = gate();
    await monitor.retry(id);
    await until(() => ran.length === 4);
    await node.stop();
    gates = {};
    await addNode(app, { ...storage.settings, name: 'next' });
    await untilState(app, id, 'completed');
    expect(ran.toSorted()).toEqual(['a', 'a', 'a', 'b', 'parent']);
  });

  test.runIf(storage.kind === 'redis')(
    'a pause on an empty namespace leaves its shards open, and holds in all',
    async () => {
      const monitor = await Monitor.connect(storage.settings.storage, { namespace: storage.settings.namespace });
      onCleanup(() => monitor.close());
      await monitor.pauseQueue('mail');
      const { app } = await startPair(storage, { shards: 4 });
      for (const n of range(20)) await app.enqueue(task, { label: 'mail', n }, { queue: 'mail' });
      await Promise.all(range(20).map(() => app.call(task, { label: 'other' })));
      expect(await monitor.counts()).toMatchObject({ ready: 20 });
      expect(ran).not.toContain('mail');
      await monitor.resumeQueue('mail');
      await untilEmpty(app);
    },
  );
});
