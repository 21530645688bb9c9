// `ctx.sleep`, `ctx.waitFor` and `JR.send`, with real apps and nodes.
import { setTimeout as sleep } from 'node:timers/promises';
import { anyOf, FatalError, jobCallback } from 'job-reactor';
import { expect, test } from 'vitest';
import { MemoryStorage } from '../../dist/storage/index.js';
import { eachStorage, startRedis, until } from '../support/index.ts';
import { addNode, define, failureOf, gate, range, reactor, startApp, startPair, untilState } from '../support/rig.ts';

const kept = (id: string, more = {}) => ({ id, keep: '1h', ...more });

eachStorage((storage) => {
  test('a waiting job holds no slot, permit or attempt, and its handler sees no exception', async () => {
    const seen: string[] = [];
    const hooks = { after: async (_, ctx) => void seen.push(`after ${await ctx.step('in hook', () => 1)}`) };
    const name = define({ concurrency: 1, maxAttempts: 1, hooks }, async ({ waits }, ctx) => {
      if (!waits) return 'quick';
      try {
        await ctx.step('first', () => void seen.push('step'));
        return [await ctx.waitFor('paid', { timeout: '1h' }), ctx.attempt];
      } finally {
        seen.push('finally');
      }
    });
    const { app, node, monitor } = await startPair(storage, { concurrency: 1 });
    const events: any[] = [];
    node.host.on('job:waiting', ({ labels, until }) => events.push([labels, until instanceof Date]));
    node.host.on('job:retrying', () => events.push('retrying'));
    await app.enqueue(name, { waits: true }, kept('a'));
    const job = await untilState(app, 'a', 'waiting');
    expect(seen).toEqual(['step', 'after 1']);
    expect(job).toMatchObject({
      attempt: 1,
      blocked: { reason: 'message', message: expect.stringContaining('"paid"') },
    });
    expect(job.steps[1]).toMatchObject({ label: 'paid', state: 'running', wait: 'message', until: job.runAt });
    expect(await app.call(name)).toBe('quick');

    expect(await monitor.send('a', 'paid', { at: new Date(5) })).toBe(true);
    expect(await app.result('a')).toEqual([{ at: new Date(5) }, 1]);
    expect(seen.filter((each) => !each.startsWith('after'))).toEqual(['step', 'finally']);
    expect(events).toEqual([[['paid'], true]]);
    expect((await monitor.load('a'))!.steps.map(({ label }) => label)).toEqual(['first', 'paid', 'in hook']);
    expect([await app.send('a', 'paid'), await app.send('nobody', 'paid')]).toEqual([false, false]);
  });

  test('messages sent before any node is up are read in order, once for each key', async () => {
    const name = define(async (_, { waitFor }) => [
      await waitFor('m'),
      await waitFor('m'),
      await waitFor('m'),
      await waitFor('m', { timeout: 0 }),
    ]);
    const app = await startApp(storage.settings);
    await app.enqueue(name, {}, kept('a'));
    for (const [value, key] of [[1, 'k'], [2, 'k'], [undefined], [3]] as const)
      expect(await app.send('a', 'm', value, { key })).toBe(true);
    expect(await app.monitor().load('a')).toMatchObject({ steps: [], unreadMessages: 3 });
    await addNode(app, { ...storage.settings, name: 'w' });
    expect(await app.result('a')).toEqual([1, null, 3, undefined]);
  });

  test('no message is lost in the moment that its job starts to wait, on any shard', async () => {
    const name = define((_, ctx) => ctx.waitFor('m'));
    const { app } = await startPair(storage, { concurrency: 5, ...(storage.redis && { shards: 3 }) });
    const results = range(60).map(async (n) => {
      await sleep(n * 2);
      const { id } = await app.enqueue(name, {}, { keep: '1h' });
      if (n % 4 > 0) await sleep(n % 4);
      expect(await app.send(id, 'm', n)).toBe(true);
      return app.result(id);
    });
    expect(await Promise.all(results)).toEqual(range(60));
  });

  test('a message at the timeout is either read or left for the next wait', async () => {
    const name = define(async (_, ctx) => {
      const first = await ctx.waitFor('m', { timeout: '30ms' });
      return [first, await ctx.waitFor('m', { timeout: first ? 0 : '1m' })];
    });
    const { app } = await startPair(storage);
    const results = range(30).map(async (n) => {
      const { id } = await app.enqueue(name, {}, { keep: '1h' });
      await sleep(20 + n);
      await app.send(id, 'm', 'hello');
      return (await app.result(id)).filter(Boolean);
    });
    expect(await Promise.all(results)).toEqual(range(30).map(() => ['hello']));
  });

  test('a sleep keeps its time and its messages through a deploy, and runNow ends only that sleep', async () => {
    const name = define(async (_, ctx) => {
      await ctx.sleep('nap', '1h');
      await ctx.sleep('nap', '1m');
      return [await ctx.waitFor('m'), await ctx.waitFor('m')];
    });
    const { app, node, monitor } = await startPair(storage);
    const { id } = await app.enqueue(name, {}, { keep: '1h' });
    const { runAt } = await untilState(app, id, 'scheduled');
    await app.send(id, 'm', 1);
    await node.stop();
    const second = await addNode(app, { ...storage.settings, name: 'second' });
    expect((await untilState(app, id, 'scheduled')).runAt).toEqual(runAt);
    await monitor.runNow(id);
    await until(async () => (await untilState(app, id, 'scheduled')).steps.length === 2);
    await monitor.runNow(id);
    await untilState(app, id, 'waiting');
    await Promise.all([second.stop(), app.send(id, 'm', 2)]);
    await addNode(app, { ...storage.settings, name: 'third' });
    expect(await app.result(id)).toEqual([1, 2]);
  });

  test('a sleep and a message end their waits while a step runs', async () => {
    const long = gate();
    const name = define(async (_, ctx) => {
      const step = ctx.step('long', () => long);
      await ctx.sleep('nap', '20ms');
      ctx.progress('woke');
      const winner = await Promise.race([step, ctx.waitFor('stop')]);
      long.open();
      await step;
      return winner;
    });
    const { app, monitor } = await startPair(storage);
    await app.enqueue(name, {}, kept('a'));
    await until(async () => (await monitor.load('a'))?.progress);
    await app.send('a', 'stop', 'stopped');
    expect(await app.result('a')).toBe('stopped');
  });

  test('the loser of a race leaves a message that comes during a later step to the next wait', async () => {
    const reminder = gate();
    const name = define(async (_, ctx) => {
      const first = await Promise.race([ctx.waitFor('m'), ctx.sleep('nap', '10ms').then(() => 'slept')]);
      await ctx.step('remind', () => reminder);
      const second = await ctx.waitFor('m');
      await ctx.sleep('last', '10ms');
      return [first, second];
    });
    const { app, monitor } = await startPair(storage);
    await app.enqueue(name, {}, kept('a'));
    await until(async () => (await monitor.load('a'))?.steps.length === 3);
    await app.send('a', 'm', 'hello');
    reminder.open();
    expect(await app.result('a')).toEqual(['slept', 'hello']);
  });

  test('a branch that lags behind the replay still gets its message', async () => {
    const name = define((_, ctx) =>
      Promise.race([
        ctx.step('slow', () => sleep(150)).then(() => ctx.waitFor('never')),
        sleep(30).then(() => ctx.waitFor('m')),
      ]),
    );
    const { app } = await startPair(storage);
    await app.enqueue(name, {}, kept('a'));
    await untilState(app, 'a', 'waiting');
    await app.send('a', 'm', 1);
    expect(await app.result('a')).toBe(1);
  });

  test('a step that threw throws again after a wait, and runs again in a retry or a retry by hand', async () => {
    let calls = 0;
    const name = define({ maxAttempts: 2 }, async (_, ctx) => {
      const error = await ctx
        .step('flaky', () => Promise.reject(Object.assign(new RangeError(`call ${++calls}`), { code: 'E' })))
        .catch((thrown) => thrown);
      await ctx.sleep(`nap ${calls}`, '5ms');
      if (calls < 3) throw error;
      return [error instanceof RangeError, error.message, error.code];
    });
    const { app, monitor } = await startPair(storage);
    await app.enqueue(name, {}, kept('a'));
    expect((await untilState(app, 'a', 'failed')).attempts.map(({ error }) => error)).toEqual([
      expect.stringContaining('call 1'),
      expect.stringContaining('call 2'),
    ]);
    await monitor.retry('a');
    expect(await app.result('a')).toEqual([true, 'call 3', 'E']);
  });

  test('next() rejects with JOB_WAITING, and the job waits although that is caught', async () => {
    const name = define((_, ctx) => ctx.waitFor('m'));
    const { app, node } = await startPair(storage);
    const codes: string[] = [];
    node.host.use({ perform: (_, next) => next().catch(({ code }) => codes.push(code)) });
    await app.enqueue(name, {}, kept('a'));
    await untilState(app, 'a', 'waiting');
    await app.send('a', 'm', 1);
    expect([await app.result('a'), codes]).toEqual([1, ['JOB_WAITING']]);
  });

  test('a run that is set aside does nothing more, and waits that are open at the return are dropped', async () => {
    const [late, calls] = [gate(), [] as string[]];
    const name = define(async (_, ctx) => {
      void ctx.sleep('loser', '1h');
      void late.then(() => ctx.step('late', () => calls.push('step')));
      return Promise.race([ctx.waitFor('m'), late.then(() => sleep(50, 'late'))]);
    });
    jobCallback(name, () => sleep(20).then(() => calls.push('callback')));
    const { app, monitor } = await startPair(storage);
    await app.enqueue(name, {}, kept('a'));
    await untilState(app, 'a', 'waiting');
    late.open();
    await sleep(100);
    expect([calls, (await monitor.load('a'))!.state]).toEqual([[], 'waiting']);
    await app.send('a', 'm', 1);
    await untilState(app, 'a', 'completed');
    expect(calls).toEqual(['step', 'callback']);
  });

  test('a job of a flow waits past its other prerequisite, and spawns each child once', async () => {
    const [slow, children] = [gate(), [] as string[]];
    const child = define(({ from }) => void children.push(from));
    const name = define(async (_, ctx) => {
      ctx.spawn(child, { from: 'handler' });
      await ctx.step('spawn', () => ctx.spawn(child, { from: 'step' }));
      return [await ctx.waitFor('m'), ctx.needs[0]!.result];
    });
    const { app } = await startPair(storage);
    const flow = app.flow();
    const needs = [flow.add(define(() => 'quick')), flow.add(define(() => slow))];
    const { id } = flow.add(name, {}, { needs: anyOf(...needs), keep: '1h' });
    await flow.enqueue();
    await until(
      async () => children.length > 0 && (await untilState(app, id, 'waiting')).blocked?.reason === 'message',
    );
    slow.open();
    await untilState(app, needs[1]!.id, 'completed');
    await app.send(id, 'm', 1);
    expect([await app.result(id), children]).toEqual([
      [1, 'quick'],
      ['step', 'handler'],
    ]);
  });

  test('a waiting job keeps its turn in an ordered group until it is cancelled', async () => {
    const name = define({ concurrency: 1 }, ({ waits }, ctx) => (waits ? ctx.waitFor('m') : 'ran'));
    const { app, monitor } = await startPair(storage);
    await app.enqueue(name, { waits: true }, kept('a', { group: 'g' }));
    await app.enqueue(name, {}, kept('b', { group: 'g' }));
    await untilState(app, 'a', 'waiting');
    expect((await monitor.load('b'))!.blocked?.reason).toBe('concurrency');
    expect(await app.cancel('a')).toBe(true);
    expect(await app.result('b')).toBe('ran');
    await monitor.retry('a');
    await app.send('a', 'm', 1);
    expect(await app.result('a')).toBe(1);
  });

  test('the message after 1,000 unread ones is refused, unless it is a repeat', async () => {
    const { app } = await startPair(storage);
    await app.enqueue(
      define(() => {}),
      {},
      { id: 'a', after: '1h' },
    );
    await Promise.all(range(1000).map((key) => app.send('a', 'm', key, { key })));
    expect(await failureOf(app.send('a', 'm'))).toMatchObject({ code: 'INBOX_FULL', message: /1000 unread/ });
    expect(await app.send('a', 'm', 0, { key: 0 })).toBe(true);
  });

  test('a wait inside a step fails the job at once, and a stored FatalError stays fatal', async () => {
    const { app } = await startPair(storage);
    const inside = define((_, ctx) => ctx.step('outer', () => ctx.sleep('nap', 1)));
    expect((await failureOf(app.call(inside))).message).toContain('inside the step "outer"');
    let calls = 0;
    const fatal = define(async (_, ctx) => {
      const error = await ctx.step('s', () => Promise.reject(new FatalError(`${++calls}`))).catch((thrown) => thrown);
      await ctx.sleep('nap', '5ms');
      throw error;
    });
    expect((await failureOf(app.call(fatal))).message).toBe('1');
  });
});

test('a message to a job that the app holds goes with it to a node on Redis', async () => {
  const name = define((_, ctx) => ctx.waitFor('m'));
  const app = await startApp();
  await app.enqueue(name, {}, kept('a'));
  await app.send('a', 'm', 1);
  await addNode(app, { storage: (await startRedis()).url, name: 'w' });
  expect(await app.result('a')).toBe(1);
});

test('a storage without the feature refuses waits and messages', async () => {
  const memory = new MemoryStorage();
  const app = reactor({ storage: { open: async (options) => ({ ...(await memory.open(options)), features: [] }) } });
  await app.startNode();
  expect((await failureOf(app.call(define((_, ctx) => ctx.sleep('nap', 1))))).code).toBe('UNSUPPORTED');
  expect((await failureOf(app.send('a', 'm'))).code).toBe('UNSUPPORTED');
});
