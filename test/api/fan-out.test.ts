import { CancelJob, FatalError, type JobContext } from 'job-reactor';
import { beforeEach, expect, test } from 'vitest';
import {
  addNode,
  define,
  failureOf,
  feedbackOf,
  gate,
  range,
  startNode,
  startPair,
  untilEmpty,
  untilState,
} from '../support/rig.ts';
import { eachStorage, until } from '../support/index.ts';

let ran: string[];
let gates: Record<string, Promise<void>>;
beforeEach(() => void ([ran, gates] = [[], {}]));

/** Spawns `children`, which are args like its own. */
const tree: string = define({ maxAttempts: 1 }, async ({ label, fails, children = [] }, ctx) => {
  await gates[label];
  ran.push(label);
  if (fails) throw new Error(`${label} broke`);
  for (const { options, ...child } of children) ctx.spawn(tree, child, { id: child.label, ...options });
  return label;
});

eachStorage((storage) => {
  test('ctx.enqueue starts a job that neither waits for its maker nor holds it up', async () => {
    const hold = (gates.slow = gate());
    const name = define({ maxAttempts: 1 }, async ({ label }, ctx) => {
      const receipt = await ctx.enqueue(tree, { label }, { keep: '1m', priority: 3 });
      if (label === 'orphan') throw new Error(receipt.id);
      return receipt;
    });
    const { app, monitor } = await startPair(storage);
    const { id, duplicate } = await app.call(name, { label: 'slow' });
    expect([duplicate, (await monitor.load(id))!.priority]).toEqual([false, 3]);
    hold.open();
    expect(await app.result(id)).toBe('slow');
    const { message: orphan } = await failureOf(app.call(name, { label: 'orphan' }));
    expect(await app.result(orphan)).toBe('orphan');
  });

  test('ctx.enqueue reaches a job that names another node', async () => {
    const where = define((_, { node }) => void ran.push(node));
    const name = define((_, ctx) => ctx.enqueue(where, {}, { node: 'other', strictNode: true }));
    const { app } = await startPair(storage);
    await addNode(app, { ...storage.settings, name: 'other' });
    await app.call(name, {}, { node: 'worker', strictNode: true });
    expect(await until(() => ran[0])).toBe('other');
  });

  test.each([false, true])('a child for another node runs there, or on memory is refused (step: %s)', async (step) => {
    const where = define((_, { node }) => void ran.push(node));
    const name = define((_, ctx) => {
      const spawn = () => ctx.spawn(where, {}, { notNode: 'worker' });
      return step ? ctx.step('spawn', spawn) : spawn();
    });
    const { app } = await startPair(storage);
    await addNode(app, { ...storage.settings, name: 'other' });
    const code = await app.call(name, {}, { node: 'worker', strictNode: true }).then(
      () => 'done',
      (error) => error.code,
    );
    expect([code, ran]).toEqual(storage.kind === 'memory' ? ['UNSUPPORTED', []] : ['done', ['other']]);
  });

  test('ctx.enqueue and ctx.spawn work after the app has gone', async () => {
    const hold = gate();
    const name = define(async (_, ctx) => {
      await hold;
      await ctx.enqueue(tree, { label: 'enqueued' });
      ctx.spawn(tree, { label: 'spawned' });
    });
    const { app } = await startPair(storage);
    await app.enqueue(name);
    await app.stop();
    hold.open();
    await until(() => ran.length === 2);
    expect(ran).toEqual(['enqueued', 'spawned']);
  });

  test('a parent waits, with no slot, for all its descendants, and then gives its own result', async () => {
    const hold = (gates.grandchild = gate());
    const { app } = await startPair(storage, { concurrency: 1 });
    const children = [{ label: 'a', children: [{ label: 'grandchild' }] }, { label: 'b' }];
    const feedback = feedbackOf(app, tree, { label: 'root', children }, { id: 'root' });
    await untilState(app, 'grandchild', 'running');
    expect(await untilState(app, 'root', 'waiting')).toMatchObject({ children: 1 });
    hold.open();
    expect(await feedback).toMatchObject({ kind: 'success', value: 'root', args: { label: 'root' } });
    expect(ran).toEqual(['root', 'a', 'b', 'grandchild']);
    await untilEmpty(app);
  });

  test('a crawl of 1,111 pages over two nodes reports when its last page is done', async () => {
    const crawl: string = define(({ path }, ctx) => {
      ran.push(path);
      if (path.length < 3) for (const n of range(10)) ctx.spawn(crawl, { path: path + n });
    });
    const { app } = await startPair(storage);
    await addNode(app, { ...storage.settings, name: 'other' });
    await app.call(crawl, { path: '' });
    expect([ran.length, new Set(ran).size]).toEqual([1111, 1111]);
    await untilEmpty(app);
  });

  test('a parent fails, naming the descendant that failed, once the others have ended', async () => {
    const hold = (gates.slow = gate());
    const { app } = await startPair(storage);
    const children = [{ label: 'mid', children: [{ label: 'bad', fails: true }] }, { label: 'slow' }];
    const failure = failureOf(app.call(tree, { label: 'root', children }, { id: 'root', maxAttempts: 5 }));
    await untilState(app, 'mid', 'failed');
    await untilState(app, 'root', 'waiting');
    hold.open();
    expect(await failure).toMatchObject({ code: 'CHILD_FAILED', message: expect.stringContaining(`${tree} (bad)`) });
    expect(ran).toEqual(['root', 'mid', 'bad', 'slow']);
  });

  test('a retried parent does not double its children, in a step or not', async () => {
    const name = define(async (_, ctx) => {
      ctx.spawn(tree, { label: `plain ${ctx.attempt}` });
      await ctx.step('good', () => ctx.spawn(tree, { label: `good step ${ctx.attempt}` }));
      await ctx.step('enqueue', () => ctx.enqueue(tree, { label: `enqueued ${ctx.attempt}` }));
      await ctx.step('flaky', () => {
        ctx.spawn(tree, { label: `flaky step ${ctx.attempt}` });
        if (ctx.attempt < 3) throw new Error('again');
      });
    });
    const { app } = await startPair(storage);
    await app.call(name);
    await untilEmpty(app);
    expect(ran.toSorted()).toEqual(['enqueued 1', 'flaky step 3', 'good step 1', 'plain 3']);
  });

  test('steps side by side each keep their own spawns', async () => {
    const name = define(async (_, ctx) => {
      const stage = (label: string, fails: boolean) =>
        ctx.step(label, async () => {
          await new Promise(setImmediate);
          ctx.spawn(tree, { label });
          if (fails) throw new Error('no');
        });
      await Promise.allSettled([stage('lost', true), stage('kept', false)]);
    });
    const { app } = await startPair(storage);
    await app.call(name);
    expect(ran).toEqual(['kept']);
  });

  test.each([new FatalError('no'), new CancelJob()])('a parent that throws %s spawns nothing', async (verdict) => {
    const name = define((_, ctx) => {
      ctx.spawn(tree, { label: 'child' });
      throw verdict;
    });
    const { app } = await startPair(storage, { removeFailedJobs: true });
    await failureOf(app.call(name));
    await untilEmpty(app);
    expect(ran).toEqual([]);
  });

  test('cancelling a parent cancels its descendants', async () => {
    const { app } = await startPair(storage);
    const children = [{ label: 'mid', children: [{ label: 'far', options: { after: '1h' } }] }];
    const failure = failureOf(app.call(tree, { label: 'root', children }, { id: 'root' }));
    await untilState(app, 'far', 'scheduled');
    expect(await app.cancel('root')).toBe(true);
    expect(await failure).toMatchObject({ code: 'JOB_CANCELLED' });
    await untilEmpty(app);
  });

  test.each(['cancel', 'destroy'] as const)('a parent does not wait for a child after its %s', async (action) => {
    const { app, monitor } = await startPair(storage);
    const result = app.call(tree, { label: 'root', children: [{ label: 'far', options: { after: '1h' } }] });
    await untilState(app, 'far', 'scheduled');
    await monitor[action]('far');
    expect(await result).toBe('root');
  });

  test('a child that is a duplicate runs once, and the parent still ends', async () => {
    const { app } = await startPair(storage);
    expect(
      await app.call(
        tree,
        { label: 'root', children: [{ label: 'twin' }, { label: 'twin' }, { label: 'root' }] },
        { id: 'root' },
      ),
    ).toBe('root');
    expect(ran).toEqual(['root', 'twin']);
  });

  test("a parent's dependents wait for its children", async () => {
    const hold = (gates.child = gate());
    const { app } = await startPair(storage);
    const flow = app.flow();
    const parent = flow.add(tree, { label: 'parent', children: [{ label: 'child' }] });
    const after = flow.add(tree, { label: 'after' }, { needs: parent });
    await flow.enqueue();
    await untilState(app, 'child', 'running');
    await untilState(app, after.id, 'waiting');
    hold.open();
    await untilEmpty(app);
    expect(ran).toEqual(['parent', 'child', 'after']);
  });

  test('a waiting parent holds no place under its limit, and no turn of its group', async () => {
    const nested: string = define({ concurrency: 1 }, ({ depth }, ctx) => {
      ran.push(depth);
      if (depth < 2) ctx.spawn(nested, { depth: depth + 1 }, { group: 'g' });
    });
    const { app } = await startPair(storage);
    await app.call(nested, { depth: 0 }, { group: 'g' });
    expect(ran).toEqual([0, 1, 2]);
  });

  test('a family goes on when its node stops', async () => {
    const { app, node, monitor } = await startPair(storage);
    const children = [{ label: 'near' }, { label: 'far', options: { after: '1h' } }];
    const result = app.call(tree, { label: 'root', children });
    await until(() => ran.includes('near'));
    await node.stop({ timeout: 5 });
    await startNode({ ...storage.settings, distributors: app.address });
    await until(() => monitor.runNow('far'));
    expect(await result).toBe('root');
    expect(ran).toEqual(['root', 'near', 'far']);
  });

  test('a bad child is an error in its parent, which names the cause', async () => {
    const faults: Array<[RegExp, (ctx: JobContext) => unknown]> = [
      [/a recurring job never ends/, (ctx) => ctx.spawn(tree, {}, { period: 5 })],
      [/args.fn is a function/, (ctx) => ctx.spawn(tree, { fn() {} })],
      [/did you mean "after"/, (ctx) => ctx.enqueue(tree, {}, { afer: 1 } as never)],
      [/onProgress: it lives in the app/, (ctx) => ctx.enqueue(tree, {}, { onProgress() {} } as never)],
    ];
    const name = define({ maxAttempts: 1 }, ({ n }, ctx) => faults[n]![1](ctx));
    const { app } = await startPair(storage);
    for (const [n, [message]] of faults.entries()) await expect(app.call(name, { n })).rejects.toThrow(message);
  });
});
