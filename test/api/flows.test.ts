import { Cluster } from 'ioredis';
import { allOf, anyOf, CancelJob, type Flow, type FlowOptions, type FlowRef, type JobReactor } from 'job-reactor';
import { beforeEach, expect, test } from 'vitest';
import { addNode, define, gate, range, startApp, startPair, untilEmpty, untilState } from '../support/rig.ts';
import { eachStorage, onCleanup, startCluster, until } from '../support/index.ts';

let ran: string[];
let gates: Record<string, Promise<void>>;
beforeEach(() => void ([ran, gates] = [[], {}]));

const task = define({ maxAttempts: 1 }, async ({ label, act }, { needs, node }) => {
  await gates[label];
  ran.push(label);
  if (act === 'fail') throw new Error(`${label} broke`);
  if (act === 'cancel') throw new CancelJob();
  return { label, node, needs };
});

/** A flow whose jobs note their feedback in `ends`: a result, or an error. */
function watchedFlow(app: JobReactor) {
  const flow = app.flow();
  const ends: Record<string, any> = {};
  const add = (label: string, options: FlowOptions = {}, act?: string) => {
    const note = (_: unknown, outcome: unknown) => (ends[label] = outcome ?? 'no result');
    return flow.add(task, { label, act }, options, note, note);
  };
  return { flow, add, ends, end: (label: string) => until(() => ends[label]) };
}

async function runDiamond(app: JobReactor, prefix = '') {
  const { flow, add, end } = watchedFlow(app);
  const a = add(`${prefix}a`, { queue: 'one' });
  const sides = [add(`${prefix}b`, { queue: 'two', needs: a }), add(`${prefix}c`, { queue: 'three', needs: a })];
  add(`${prefix}d`, { queue: 'four', needs: sides });
  await flow.enqueue();
  const { needs } = await end(`${prefix}d`);
  expect(needs.map(({ result }: any) => result.label)).toEqual([`${prefix}b`, `${prefix}c`]);
  const order = ran.filter((label) => label.slice(0, -1) === prefix).map((label) => label.at(-1));
  expect(order.join('')).toMatch(/^a(bc|cb)d$/);
}

eachStorage((storage) => {
  test('a diamond over four queues runs each job once, in order, and leaves nothing', async () => {
    const { app } = await startPair(storage);
    await addNode(app, { ...storage.settings, name: 'other' });
    await Promise.all(range(20).map((n) => runDiamond(app, `${n}`)));
    await untilEmpty(app);
  });

  test('a flow that is enqueued before any node is up runs once one is', async () => {
    const app = await startApp(storage.settings);
    const diamond = runDiamond(app);
    await until(async () => (await app.monitor().counts()).waiting === 3);
    await addNode(app, { ...storage.settings, name: 'late' });
    await diamond;
  });

  test('enqueue gives the receipts in order, and an empty flow gives none', async () => {
    const { app } = await startPair(storage);
    const { flow, add } = watchedFlow(app);
    const refs = [add('a'), add('b', { id: 'mine' })];
    expect(await flow.enqueue()).toEqual(refs.map(({ id }) => ({ id, duplicate: false, held: false })));
    expect(refs[1]!.id).toBe('mine');
    await expect(flow.enqueue()).rejects.toMatchObject({ code: 'INVALID_FLOW' });
    expect(await app.flow().enqueue()).toEqual([]);
  });

  test("a prerequisite's result lasts until its dependents end, and ctx.needs has it", async () => {
    const hold = (gates.b = gate());
    const { app } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    const [a, b] = [add('a'), add('b')];
    const c = add('c', { needs: [a, b, a] });
    await flow.enqueue();
    await end('a');
    await untilState(app, c.id, 'waiting');
    expect(await app.result(a.id)).toMatchObject({ label: 'a' });
    hold.open();
    const need = ({ id }: FlowRef, label: string) => {
      return { id, name: task, state: 'completed', result: { label, node: 'worker', needs: [] }, error: undefined };
    };
    expect((await end('c')).needs).toEqual([need(a, 'a'), need(b, 'b')]);
    await untilEmpty(app);
  });

  test('anyOf starts once, at the first success, whatever the others do', async () => {
    const [second, last] = [(gates.good = gate()), (gates.slow = gate())];
    const { app } = await startPair(storage, { removeFailedJobs: true });
    const { flow, add, end } = watchedFlow(app);
    const winner = add('winner', { needs: anyOf(add('bad', {}, 'fail'), add('good'), add('slow')) });
    await flow.enqueue();
    await end('bad');
    await untilState(app, winner.id, 'waiting');
    second.open();
    expect((await end('winner')).needs.map(({ state }: any) => state)).toEqual(['failed', 'completed', 'running']);
    last.open();
    await untilEmpty(app);
    expect(ran).toEqual(['bad', 'good', 'winner', 'slow']);
  });

  test('nested allOf and anyOf follow their logic, for every mix of outcomes', async () => {
    const { app } = await startPair(storage, { removeFailedJobs: true });
    const checks = range(16).map(async (mix) => {
      const [p, q, r, s] = range(4).map((bit) => !!(mix & (1 << bit)));
      const { flow, add, end } = watchedFlow(app);
      const [a, b, c, d] = [p, q, r, s].map((good, n) => add(`${n}`, {}, good ? undefined : 'fail')) as [
        FlowRef,
        FlowRef,
        FlowRef,
        FlowRef,
      ];
      const cases = {
        ands: [anyOf(allOf(a, b), [c, d]), (p && q) || (r && s)],
        ors: [allOf(anyOf(a, b), anyOf(c, d)), (p || q) && (r || s)],
        shared: [anyOf([a, b], [a, anyOf(c, [b, d])]), p && (q || r)],
        empty: [allOf(allOf(), anyOf(a, allOf()), b), q],
      } as const;
      for (const [label, [needs]] of Object.entries(cases)) add(label, { needs });
      await flow.enqueue();
      for (const [label, [, met]] of Object.entries(cases))
        expect([mix, label, (await end(label)).code]).toEqual([mix, label, met ? undefined : 'NEED_FAILED']);
    });
    await Promise.all(checks);
    await untilEmpty(app);
  });

  test('an empty allOf is met at once', async () => {
    const { app } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    add('a', { needs: allOf() });
    add('b', { needs: [] });
    await flow.enqueue();
    expect([(await end('a')).needs, (await end('b')).needs]).toEqual([[], []]);
  });

  test('a failure goes down the chain, naming each prerequisite, until a job with runOnFailure', async () => {
    const { app } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    const a = add('a', {}, 'fail');
    const b = add('b', { needs: a });
    const c = add('c', { needs: b });
    add('done', { needs: add('tidy', { needs: [a, c], runOnFailure: true }) });
    await flow.enqueue();
    expect(await end('b')).toMatchObject({
      code: 'NEED_FAILED',
      message: expect.stringContaining(`${task} (${a.id})`),
    });
    expect((await end('c')).message).toContain(b.id);
    expect((await end('tidy')).needs).toMatchObject([
      { state: 'failed', error: new Error('a broke') },
      { state: 'failed', error: { code: 'NEED_FAILED' } },
    ]);
    await end('done');
    expect(ran).toEqual(['a', 'tidy', 'done']);
  });

  test.each([
    ['cancelled', 'JOB_CANCELLED', (app: JobReactor, id: string) => app.cancel(id)],
    ['destroyed', 'NEED_FAILED', (app: JobReactor, id: string) => app.monitor().destroy(id)],
  ])('when a prerequisite is %s, those that can never run end, naming it', async (how, code, remove) => {
    const hold = (gates.spare = gate());
    const { app } = await startPair(storage, { removeFailedJobs: true });
    const { flow, add, end } = watchedFlow(app);
    const a = add('a', { after: '1h' });
    add('c', { needs: add('b', { needs: a }) });
    add('tolerant', { needs: a, runOnFailure: true });
    add('either', { needs: anyOf(a, add('spare')) });
    await flow.enqueue();
    expect(await remove(app, a.id)).toBe(true);
    const named = { code, message: expect.stringContaining(`(${a.id}) was ${how}`) };
    expect([await end('b'), await end('tolerant'), await end('c')]).toMatchObject([named, named, { code }]);
    hold.open();
    await end('either');
    expect(ran).toEqual(['spare', 'either']);
    await untilEmpty(app);
  });

  test('a prerequisite that cancels itself, or expires, ends its dependents', async () => {
    const { app } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    add('b', { needs: add('a', {}, 'cancel') });
    add('d', { needs: add('c', { needs: add('far', { after: '1h' }), expiresIn: '50ms' }) });
    await flow.enqueue();
    expect([await end('b'), await end('c'), await end('d')].map(({ code }) => code)).toEqual([
      'JOB_CANCELLED',
      'JOB_EXPIRED',
      'NEED_FAILED',
    ]);
  });

  test('cancelling a dependent leaves its prerequisites alone, and lets go of their results', async () => {
    const hold = (gates.b = gate());
    const { app } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    const c = add('c', { needs: [add('a'), add('b')] });
    await flow.enqueue();
    await end('a');
    await app.cancel(c.id);
    hold.open();
    await untilEmpty(app);
    expect(ran).toEqual(['a', 'b']);
  });

  test('a dependent waits through the retries of its prerequisite, and sees it again in its own', async () => {
    const flaky = define((_, { attempt, needs }) => {
      if (attempt < 3) throw new Error('again');
      return [attempt, ...needs.map(({ result }) => result)];
    });
    const { app } = await startPair(storage);
    const flow = app.flow();
    const last = flow.add(flaky, {}, { needs: flow.add(flaky), keep: '1m' });
    await flow.enqueue();
    expect(await app.result(last.id)).toEqual([3, [3]]);
  });

  test('jobs in a flow keep their priority, time and node', async () => {
    const { app } = await startPair(storage, { concurrency: 1 });
    await addNode(app, { ...storage.settings, name: 'chosen', concurrency: 1 });
    const { flow, add, end } = watchedFlow(app);
    const here = { node: 'chosen', strictNode: true };
    const a = add('a', here);
    add('low', { ...here, needs: a, priority: 5 });
    add('high', { ...here, needs: a, priority: -5 });
    const later = add('later', { needs: a, after: '1h' });
    await flow.enqueue();
    expect(await end('low')).toMatchObject({ node: 'chosen' });
    expect(ran).toEqual(['a', 'high', 'low']);
    await untilState(app, later.id, 'scheduled');
  });

  test('a flow goes on where it was when its node stops', async () => {
    const { app, node } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    const b = add('b', { after: '1h' });
    add('c', { needs: [add('a'), b] });
    await flow.enqueue();
    await end('a');
    await node.stop({ timeout: 5 });
    await addNode(app, { ...storage.settings, name: 'new' });
    await app.monitor().runNow(b.id);
    expect((await end('c')).needs.map(({ result }: any) => result.node)).toEqual(['worker', 'new']);
    expect(ran).toEqual(['a', 'b', 'c']);
    await untilEmpty(app);
  });

  test('a flow with any fault is rejected whole, before anything is stored', async () => {
    const { app, monitor } = await startPair(storage);
    await app.enqueue(task, {}, { id: 'taken', after: '1h' });
    const foreign = app.flow().add(task);
    const faults: Array<[RegExp, (flow: Flow) => unknown]> = [
      [/empty anyOf/, (flow) => flow.add(task, {}, { needs: [anyOf()] })],
      [/another flow/, (flow) => flow.add(task, {}, { needs: foreign })],
      [/period: a recurring job/, (flow) => flow.add(task, {}, { period: 5 } as never)],
      [/cron: a recurring job/, (flow) => flow.add(task, {}, { cron: '* * * * *' } as never)],
      [/hold "taken"; use what flow.add returned/, (flow) => flow.add(task, {}, { needs: 'taken' as never })],
      [/hold undefined/, (flow) => flow.add(task, {}, { needs: [undefined as never] })],
      [/"need"; did you mean "needs"/, (flow) => flow.add(task, {}, { need: [] } as never)],
      [/args.fn is a function/, (flow) => flow.add(task, { fn() {} })],
      [/two jobs in the flow have the id "x"/, (flow) => range(2).map(() => flow.add(task, {}, { id: 'x' }))],
      [/duplicates the unfinished job taken/, (flow) => flow.add(task, {}, { id: 'taken' })],
    ];
    for (const [message, spoil] of faults) {
      const flow = app.flow();
      flow.add(task, { label: 'innocent' });
      spoil(flow);
      await expect(flow.enqueue()).rejects.toThrow(message);
    }
    await app.call(task, { label: 'probe' });
    expect(ran).toEqual(['probe']);
    expect(await monitor.counts()).toMatchObject({ scheduled: 1, waiting: 0, ready: 0 });
  });

  test('a flow whose ids are used again does not mix its jobs with those of the last time', async () => {
    const { app } = await startPair(storage, { removeDoneJobs: false });
    for (const round of ['1', '2']) {
      const { flow, add, end } = watchedFlow(app);
      add(`b${round}`, { id: 'b', needs: add(`a${round}`, { id: 'a' }) });
      await flow.enqueue();
      expect((await end(`b${round}`)).needs).toMatchObject([{ result: { label: `a${round}` } }]);
    }
  });

  test('a finished prerequisite that is destroyed or replaced keeps its place in ctx.needs, and says so', async () => {
    const hold = (gates.c = gate());
    const { app, monitor } = await startPair(storage);
    const { flow, add, end } = watchedFlow(app);
    add('d', { needs: [add('a', { id: 'a' }), add('b', { id: 'b' }), add('c')] });
    await flow.enqueue();
    await Promise.all([end('a'), end('b')]);
    await app.call(task, { label: 'stranger' }, { id: 'a', keep: '1m' });
    await monitor.destroy('b');
    hold.open();
    const gone = (id: string) => ({ id, result: undefined, error: { code: 'JOB_DESTROYED' } });
    expect((await end('d')).needs).toMatchObject([gone('a'), gone('b'), { result: { label: 'c' } }]);
  });
});

test('on a Redis Cluster, diamonds run in order on nodes that each have some of their queues', async () => {
  const cluster = await startCluster();
  const client = new Cluster(cluster.addresses);
  onCleanup(() => client.disconnect());
  const settings = { storage: client, shards: 6 };
  const app = await startApp(settings);
  await addNode(app, { ...settings, name: 'odd', queues: ['one', 'three'] });
  await addNode(app, { ...settings, name: 'even', queues: ['two', 'four'] });
  await Promise.all(range(30).map((n) => runDiamond(app, `${n}`)));
  await untilEmpty(app);
});
