// `jobBatch`: how jobs are gathered, and that each stays a job of its own.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type BatchOptions, FatalError, jobBatch, jobCallback, JR, RetryJob } from 'job-reactor';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { define, failureOf, feedbackOf, freshName, gate, range, reactor, untilState } from '../support/rig.ts';
import { eachStorage, onCleanup, spawnScript, tempProject, until } from '../support/index.ts';
import { typeErrors } from '../docs/support.ts';

/** Defines a batch job, and records the `n` of the items of each call. By default an item's result is its `n`. */
function defineBatch(options: BatchOptions<any>, handler: (items: any[], ctx: any) => any = numbersOf) {
  const calls: number[][] = [];
  const { name } = jobBatch(freshName('batch'), options, (items, ctx) => {
    calls.push(numbersOf(items));
    return handler(items, ctx);
  });
  return { name, calls, sizes: () => calls.map((call) => call.length) };
}
const numbersOf = (items: any[]): number[] => items.map(({ args }) => args.n);

eachStorage((storage) => {
  async function start(settings = {}) {
    const app = reactor({ ...storage.settings, retryMultiplier: '1ms', ...settings });
    const node = await app.startNode({ name: 'worker' });
    /** The result, or the error, of each of `count` jobs. */
    const callMany = (name: string, count: number, optionsOf = (_n: number) => ({})) =>
      Promise.all(range(count).map((n) => app.call(name, { n }, optionsOf(n)).catch((error) => error)));
    return { app, node, callMany, untilRunning: (count: number) => until(() => node.health().running === count) };
  }

  describe('a batch is called', () => {
    test('at its size, and each job gets its own result', async () => {
      const { name, sizes } = defineBatch({ size: 4, wait: '1h' });
      const { callMany } = await start();
      expect([await callMany(name, 12), sizes()]).toEqual([range(12), [4, 4, 4]]);
    });

    test('after its wait, which no timeout counts', async () => {
      const { name, calls } = defineBatch({ wait: '600ms', timeout: '300ms', maxAttempts: 1 });
      const { app, untilRunning } = await start();
      const before = performance.now();
      const first = app.call(name, { n: 0 });
      await untilRunning(1);
      expect([await Promise.all([first, app.call(name, { n: 1 })]), calls]).toEqual([[0, 1], [[0, 1]]]);
      expect(performance.now() - before).toBeGreaterThan(590);
    });

    test('with the jobs of one claim, although they start in halves', async () => {
      // A slow start is what makes the node halve its claims.
      const before = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
      const { name, sizes } = defineBatch({ hooks: { before } });
      const { callMany } = await start({ concurrency: 30 });
      for (let round = 0; round < 3; round++) await callMany(name, 25);
      expect(sizes()).toEqual([25, 25, 25]);
    });

    test('with the jobs of one claim, although their hooks take different times', async () => {
      const { name, sizes } = defineBatch({ hooks: { before: ({ n }) => sleep(2 * n) } });
      await (await start()).callMany(name, 5);
      expect(sizes()).toEqual([5]);
    });

    test.runIf(storage.kind === 'redis')('with the jobs of one claim, from all shards', async () => {
      const { name, sizes } = defineBatch({});
      const app = reactor({ ...storage.settings, shards: 4 });
      await app.enqueueMany(range(20).map((n) => ({ name, args: { n } })));
      await app.startNode();
      await until(() => sizes().length > 0);
      expect(sizes()).toEqual([20]);
    });

    test('without a job whose hook hangs', async () => {
      const hung = gate();
      const { name, calls } = defineBatch({ hooks: { before: ({ n }) => n === 0 && hung } });
      const results = (await start()).callMany(name, 3);
      await until(() => calls.length > 0);
      hung.open();
      expect([await results, calls]).toEqual([range(3), [[1, 2], [0]]]);
    });

    test('once other jobs have taken the last slot', async () => {
      const { name } = defineBatch({ size: 3, wait: '1h' });
      const held = gate();
      const other = define(() => held);
      const { app, callMany, untilRunning } = await start({ concurrency: 3 });
      const results = callMany(name, 2);
      await untilRunning(2);
      await app.enqueue(other);
      expect(await results).toEqual([0, 1]);
    });

    test.each([
      ['its concurrency', { concurrency: 3 }, {}],
      ['its rateLimit.max', { rateLimit: { max: 3, per: '50ms' } }, {}],
      ["the node's concurrency", {}, { concurrency: 3 }],
    ])('once %s allows no more, which gets a warning', async (what, options, settings) => {
      const { name, sizes } = defineBatch({ size: 10, wait: '1h', ...options });
      const { app, callMany } = await start(settings);
      expect([await callMany(name, 6), sizes()]).toEqual([range(6), [3, 3]]);
      const warnings = app.logs.filter((line) => JSON.stringify(line).includes(`${name}\\").size`));
      expect(warnings.map((line) => JSON.stringify(line))).toEqual([expect.stringContaining(`above ${what} of 3`)]);
    });

    test('for each group apart, and in order where the group allows one job', async () => {
      const mixed = defineBatch({ size: 2, wait: '1h' }, (items, ctx) => items.map(() => ctx.group));
      const ordered = defineBatch({ concurrency: 1, wait: '1h' });
      const { callMany } = await start();
      expect(await callMany(mixed.name, 4, (n) => ({ group: `g${n % 2}` }))).toEqual(['g0', 'g1', 'g0', 'g1']);
      await callMany(ordered.name, 3, () => ({ group: 'a' }));
      expect([mixed.sizes(), ordered.calls]).toEqual([
        [2, 2],
        [[0], [1], [2]],
      ]);
    });

    test.each(['stop', 'drained'] as const)('at node.%s()', async (method) => {
      const { name, calls } = defineBatch({ wait: '1h' });
      const { node, callMany, untilRunning } = await start({ shutdownTimeout: '10s' });
      const results = callMany(name, 2);
      await untilRunning(2);
      await node[method]();
      expect([await results, calls]).toEqual([[0, 1], [[0, 1]]]);
    });
  });

  describe('an item', () => {
    test('has its own schema check, hooks, middleware, callbacks, events and feedback', async () => {
      const seen: string[] = [];
      const hooks = { before: ({ n }) => seen.push(`before ${n}`), success: ({ n }) => seen.push(`success ${n}`) };
      const { name, calls } = defineBatch({ args: z.object({ n: z.string().transform(Number) }), hooks });
      jobCallback(name, (args, ctx) => seen.push(`callback ${args.n} ${ctx.result}`));
      const { app } = await start();
      app.use({ perform: async (_ctx, next) => void seen.push(`middleware ${String(await next())}`) });
      app.on('job:completed', ({ result }) => seen.push(`completed ${String(result)}`));

      const feedbacks = await Promise.all(['1', 2, '3'].map((n) => feedbackOf(app, name, { n })));
      expect(feedbacks.map(({ value }) => value.code ?? value)).toEqual([1, 'INVALID_ARGS', 3]);
      expect(calls).toEqual([[1, 3]]);
      await until(() => seen.length === 10);
      const expected = ['before 3', 'callback 3 3', 'middleware 3', 'success 3', 'completed 3'];
      expect(seen.filter((line) => line.endsWith('3'))).toEqual(expected);
    });

    test('that is an error, of control too, is thrown for its job alone', async () => {
      let asked = false;
      const { name, calls } = defineBatch({ maxAttempts: 2 }, (items) =>
        items.map(async ({ args: { n }, attempt }) => {
          if (n === 1) return new RangeError(`attempt ${attempt}`);
          if (n === 2) return new FatalError('never');
          if (n !== 3 || asked) return attempt;
          asked = true;
          return new RetryJob({ after: '1ms' });
        }),
      );
      const results = await (await start()).callMany(name, 4);
      expect(results.map((result) => result.message ?? result)).toEqual([1, 'attempt 2', 'never', 1]);
      expect(calls.flat().toSorted((a, b) => a - b)).toEqual([0, 1, 1, 2, 3, 3]);
    });

    test('that is cancelled before the call is left out', async () => {
      const { name, calls } = defineBatch({ size: 3, wait: '1h' });
      const { app, callMany, untilRunning } = await start();
      const results = callMany(name, 2, (n) => ({ id: `job-${n}` }));
      await untilRunning(2);
      await app.cancel('job-0');
      await untilRunning(1);
      await Promise.all([app.call(name, { n: 2 }), app.call(name, { n: 3 })]);
      expect([await results, calls]).toMatchObject([[{ code: 'JOB_CANCELLED' }, 1], [[1, 2, 3]]]);
    });

    test('that is cancelled or times out during the call takes no neighbour with it', async () => {
      const held = gate();
      let signal!: AbortSignal;
      const { name, calls } = defineBatch({ size: 3, wait: '1h', maxAttempts: 1 }, async (items, ctx) => {
        ({ signal } = ctx);
        await held;
        return numbersOf(items);
      });
      const { app, callMany, untilRunning } = await start();
      const results = callMany(name, 3, (n) => ({ id: `job-${n}`, timeout: n === 1 ? '100ms' : '1h' }));
      await until(() => calls.length > 0);
      await app.cancel('job-0');
      await untilRunning(1);
      held.open();
      expect(await results).toMatchObject([{ code: 'JOB_CANCELLED' }, { code: 'JOB_TIMEOUT' }, 2]);
      expect(signal.aborted).toBe(false);
    });
  });

  test('the signal aborts once every item has', async () => {
    let reason: any;
    const { name } = defineBatch({ maxAttempts: 1, timeout: '50ms' }, async (_items, { signal }) => {
      await once(signal, 'abort');
      ({ reason } = signal);
    });
    await (await start()).callMany(name, 2);
    expect((await until(() => reason)).code).toBe('JOB_TIMEOUT');
  });

  test.each([Error, FatalError])('a job that makes the handler throw %o fails alone', async (Thrown) => {
    const { name, calls } = defineBatch({ maxAttempts: 4 }, (items) => {
      if (numbersOf(items).includes(5)) throw new Thrown('bad row');
      return numbersOf(items);
    });
    const results = await (await start()).callMany(name, 32);
    expect(results.map((result) => result.message ?? result)).toEqual(range(32).with(5, 'bad row' as never));
    const sizes = calls.filter((call) => call.includes(5)).map((call) => call.length);
    expect([sizes[0], sizes.at(-1)]).toEqual([32, 1]);
    expect(sizes.filter((size, index) => size > 32 / 2 ** index)).toEqual([]);
  });

  test('a handler may return nothing, but not too few results', async () => {
    const silent = defineBatch({}, () => {});
    const short = defineBatch({ maxAttempts: 1 }, () => ['one']);
    const { callMany } = await start();
    expect(await callMany(silent.name, 2)).toEqual([undefined, undefined]);
    const wrong = { message: expect.stringContaining('an array of length 1 for a batch of 2') };
    expect(await callMany(short.name, 2)).toMatchObject([wrong, wrong]);
  });

  test("the call has no job's async context, and each job keeps its own", async () => {
    const store = new AsyncLocalStorage<string>();
    const { name } = defineBatch({ size: 2 }, (items) => items.map(() => store.getStore() ?? 'none'));
    const kept: boolean[] = [];
    jobCallback(name, (_args, ctx) => kept.push(store.getStore() === ctx.id));
    const { app, callMany } = await start();
    app.use({ perform: (ctx, next) => store.run(ctx.id, next) });
    expect([await callMany(name, 3), kept]).toEqual([Array(3).fill('none'), Array(3).fill(true)]);
  });

  test('defer is refused at every enqueue, and by the node if the app lacked the definition', async () => {
    const { name } = defineBatch({});
    const spawner = define({ maxAttempts: 1 }, ({ how }, ctx) => ctx[how](name, {}, { defer: true }));
    const { app } = await start();
    const refusal = { code: 'INVALID_OPTION', message: expect.stringMatching(/defer: .* is a jobBatch/) };
    expect(await failureOf(app.enqueue(name, {}, { defer: true }))).toMatchObject(refusal);
    for (const how of ['spawn', 'enqueue']) expect(await failureOf(app.call(spawner, { how }))).toMatchObject(refusal);

    const late = freshName();
    const { id } = await app.enqueue(late, {}, { defer: true });
    jobBatch(late, () => {});
    expect(await untilState(app, id, 'failed')).toMatchObject({ attempt: 1, lastError: refusal });
  });
});

test.each([
  [{ defer: true }, /jobBatch\("wrong"\)\.defer: a batch is .* on the main thread/],
  [{ defaults: { defer: true } }, /defaults\.defer: a batch is/],
  [{ size: 0 }, /size: 0 is not/],
  [{ wait: 'soon' }, /wait: "soon"/],
])('the options %j are refused', (options, message) => {
  expect(() => jobBatch('wrong', options as never, () => {})).toThrow(message);
});

test('the definition enqueues through JR, with its defaults', async () => {
  JR.configure({ port: false, logLevel: 'silent' });
  onCleanup(() => JR.stop());
  await JR.startNode();
  const typed = jobBatch(freshName(), { defaults: { group: 'a' } }, (items, ctx) => items.map(() => ctx.group));
  expect(await typed.call()).toBe('a');
});

test('it works in a CommonJS app', async () => {
  const cwd = tempProject({
    'app.cjs': `const { jobBatch, JR } = require('job-reactor');
      const size = jobBatch('size', (items) => items.map(() => items.length));
      JR.configure({ port: false, logLevel: 'silent' });
      JR.startNode().then(() => Promise.all([size.call(), size.call()])).then(console.log).finally(() => JR.stop());`,
  });
  const app = spawnScript('app.cjs', [], { cwd });
  await app.exited;
  expect(app.output.trim()).toBe('[ 2, 2 ]');
});

test("a definition has the types of its args, and of one item's result", async () => {
  const project = tempProject({
    'app.ts': `import { type BatchItem, jobBatch } from 'job-reactor';
      import { z } from 'zod';
      const parsed = jobBatch('a', { args: z.object({ n: z.string().transform(Number) }) }, async (items) =>
        items.map(({ args }) => (args.n > 0 ? args.n : new Error('low'))));
      const n: number = await parsed.call({ n: '1' });
      // @ts-expect-error
      const text: string = await parsed.call({ n: '1' });
      // @ts-expect-error
      await parsed.enqueue({ n: 1 });
      const named = jobBatch('b', (items: BatchItem<{ id: number }>[]) => items.map(() => ({ name: '', message: '' })));
      (await named.call({ id: 1 })).name.length;
      // @ts-expect-error
      await named.enqueue({});
      const nothing: undefined = await jobBatch('c', { size: 5 }, async () => {}).call();
      jobBatch<{ id: number }>('d', async (items) => items.map(({ args }) => args.id));
      // @ts-expect-error
      jobBatch('e', { defer: true }, () => {});
      // @ts-expect-error
      jobBatch('f', () => 5);`,
  });
  expect(await typeErrors(project, { skipLibCheck: true })).toEqual([]);
});
