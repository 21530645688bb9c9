import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError, jobErrback, PauseJob, RetryJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { addNode, define, failureOf, gate, range, startApp, startPair, untilState } from '../support/rig.ts';
import { eachStorage, startJrNode, tempProject, until } from '../support/index.ts';

const PIPELINES = `
  import { appendFileSync } from 'node:fs';
  import { isMainThread } from 'node:worker_threads';
  import { FatalError, job, PauseJob } from 'job-reactor';

  const stage = (ctx, label, work) =>
    ctx.step(label, () => (appendFileSync('trail', label + '@' + ctx.node + '\\n'), work()));

  job('crashes', async (args, ctx) => {
    const first = await stage(ctx, 'one', () => new Date(7));
    const second = await stage(ctx, 'two', () => {
      if (ctx.node === 'a') return new Promise(() => process.kill(process.pid, 'SIGKILL'));
      return 2n;
    });
    return { first, second, attempt: ctx.attempt, isMainThread };
  });

  job('child', (args) => appendFileSync('trail', 'child\\n'));
  job('threaded', { defer: true, backoff: 0 }, async (args, ctx) => {
    await stage(ctx, 'spawn', () => ctx.spawn('child'));
    await stage(ctx, 'flaky', () => { if (ctx.attempt === 1) throw new Error('once'); });
    const answer = await stage(ctx, 'gate', () => ctx.input ?? Promise.reject(new PauseJob('ask')));
    if (answer === 'no') throw new FatalError('refused');
    return { answer, after: ctx.input, isMainThread };
  });`;

function pipelines() {
  const cwd = tempProject({ 'reactor_jobs/pipelines.js': PIPELINES });
  const file = join(cwd, 'trail');
  return { cwd, trail: () => (existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n') : []) };
}

eachStorage((storage) => {
  test('a retry resumes at the first unfinished step, with the values of the earlier ones', async () => {
    const ran: string[] = [];
    const name = define(async (_, { step, attempt }) => {
      const values = [
        await step('map', () => (ran.push('map'), new Map([[1, new Date(attempt)]]))),
        await step('nothing', () => void ran.push('nothing')),
        await step('null', () => (ran.push('null'), null)),
      ];
      await step('flaky', () => (ran.push('flaky'), attempt < 3 && Promise.reject(new Error('not yet'))));
      return values;
    });
    const { app } = await startPair(storage);
    expect(await app.call(name)).toEqual([new Map([[1, new Date(1)]]), undefined, null]);
    expect(ran).toEqual(['map', 'nothing', 'null', 'flaky', 'flaky', 'flaky']);
  });

  test('steps in a loop, side by side, nested, or with labels that look alike each keep their own value', async () => {
    let runs = 0;
    const attempts: unknown[] = [];
    const name = define(async (_, { step, attempt }) => {
      const count = () => ++runs;
      attempts.push([
        await step('page', count),
        await step('page', count),
        await step('page#2', count),
        await Promise.all([step('slow', () => sleep(10).then(count)), step('fast', count)]),
        await step('outer', async () => [await step('page', count), await step('inner', count)]),
        await step('outer > inner', count),
        await step('page', count),
        await step('__proto__', count),
      ]);
      if (attempt === 1) throw new Error('again');
    });
    const { app } = await startPair(storage);
    await app.call(name);
    expect(attempts).toEqual(range(2).map(() => [1, 2, 3, [5, 4], [6, 7], 8, 9, 10]));
  });

  test('steps outlast RetryJob', async () => {
    let [runs, works] = [0, 0];
    const name = define(async (_, ctx) => {
      await ctx.step('once', () => works++);
      if (++runs < 3) throw new RetryJob({ after: 0 });
    });
    const { app } = await startPair(storage);
    await app.call(name);
    expect([runs, works]).toEqual([3, 1]);
  });

  test('a job of 2,000 steps resumes with all of them', async () => {
    let runs = 0;
    const name = define(async (_, { step, attempt }) => {
      const values = await Promise.all(range(2000).map((n) => step('row', () => (runs++, n))));
      if (attempt === 1) throw new Error('again');
      return values;
    });
    const { app } = await startPair(storage);
    expect(await app.call(name)).toEqual(range(2000));
    expect(runs).toBe(2000);
  });

  test('a job that takes the id of a finished one starts with no steps', async () => {
    const name = define(({ n }, ctx) => ctx.step('value', () => n));
    const { app } = await startPair(storage, { removeDoneJobs: false });
    expect(await app.call(name, { n: 1 }, { id: 'x' })).toBe(1);
    expect(await app.call(name, { n: 2 }, { id: 'x' })).toBe(2);
  });

  test('monitor.load shows the state and time of each step', async () => {
    const hold = gate();
    const name = define(async (_, { step }) => {
      await step('done', () => sleep(50, 'value'));
      await step('broken', () => Promise.reject(new Error('no'))).catch(() => {});
      await step('busy', () => hold);
    });
    const { app, monitor } = await startPair(storage);
    const { id } = await app.enqueue(name);
    const { steps } = await until(() => monitor.load(id).then((found) => found!.steps.length === 3 && found));
    expect(steps).toMatchObject([
      { label: 'done', state: 'completed', value: 'value', startedAt: expect.any(Date) },
      { label: 'broken', state: 'failed', error: 'Error: no' },
      { label: 'busy', state: 'running' },
    ]);
    expect(steps[0]!.durationMs).toBeGreaterThanOrEqual(40);
  });

  test('FatalError in a step, or a value that cannot be stored, fails the job without a retry', async () => {
    let runs = 0;
    const name = define(({ fatal }, ctx) =>
      ctx.step('load', () => (runs++, fatal ? Promise.reject(new FatalError('corrupt')) : { close() {} })),
    );
    const { app } = await startPair(storage);
    await expect(app.call(name, { fatal: true })).rejects.toMatchObject({ code: 'FATAL', message: 'corrupt' });
    await expect(app.call(name)).rejects.toThrow(/step load.*close is a function/);
    expect(runs).toBe(2);
  });

  test('a paused job holds no slot, uses no attempt, and goes on with the input of resume', async () => {
    const trail: string[] = [];
    const name = define({ maxAttempts: 1 }, async (_, ctx) => {
      await ctx.step('draft', () => trail.push('draft'));
      if (ctx.input === undefined) throw new PauseJob('needs approval');
      return ctx.input;
    });
    jobErrback(name, () => trail.push('errback'));
    const other = define(() => 'free');
    const { app } = await startPair(storage, { concurrency: 1 });
    const result = app.call(name, {}, { id: 'x' });
    expect(await untilState(app, 'x', 'paused')).toMatchObject({ pauseReason: 'needs approval' });
    expect(await app.call(other)).toBe('free');
    expect(await app.resume('x', { at: new Date(1) })).toBe(true);
    expect(await result).toEqual({ at: new Date(1) });
    expect(trail).toEqual(['draft']);
    expect(await app.resume('x')).toBe(false);
  });

  test('one approval opens one gate, over retries too', async () => {
    const name = define(async (_, ctx) => {
      const ask = (who: string) => ctx.step(who, () => ctx.input ?? Promise.reject(new PauseJob(who)));
      const first = await ask('editor');
      if (ctx.attempt === 1) throw new Error('between the gates');
      return [first, await ask('lawyer')];
    });
    const { app, monitor } = await startPair(storage);
    const result = app.call(name, {}, { id: 'x' });
    const waitsFor = (who: string) => until(async () => (await monitor.load('x'))?.pauseReason === who);
    await waitsFor('editor');
    await app.resume('x', false);
    await waitsFor('lawyer');
    expect((await monitor.load('x'))!.steps.map(({ state }) => state)).toEqual(['completed', 'paused']);
    await app.resume('x', 'fine');
    expect(await result).toEqual([false, 'fine']);
  });

  test('the input is still there when the step that paused fails and is retried', async () => {
    const name = define((_, ctx) =>
      ctx.step('gate', () => {
        if (!ctx.input) throw new PauseJob();
        if (ctx.attempt === 1) throw new Error('once');
        return ctx.input;
      }),
    );
    const { app } = await startPair(storage);
    const result = app.call(name, {}, { id: 'x' });
    await untilState(app, 'x', 'paused');
    await app.resume('x', 'yes');
    expect(await result).toBe('yes');
  });

  test('cancel ends a paused job; resume changes nothing but a paused job', async () => {
    const name = define(() => Promise.reject(new PauseJob()));
    const { app } = await startPair(storage);
    const failure = failureOf(app.call(name, {}, { id: 'x' }));
    await untilState(app, 'x', 'paused');
    await expect(app.resume('x', { fn() {} })).rejects.toThrow('input.fn is a function');
    expect(await app.cancel('x')).toBe(true);
    expect(await failure).toMatchObject({ code: 'JOB_CANCELLED' });
    const { id } = await app.enqueue(name, {}, { after: '1h' });
    expect([await app.resume('x'), await app.resume(id)]).toEqual([false, false]);
  });

  test("onFailure: 'pause' waits once the attempts are used up, and resume gives fresh ones", async () => {
    const trail: unknown[] = [];
    const name = define({ maxAttempts: 2, onFailure: 'pause' }, async (_, ctx) => {
      await ctx.step('first', () => trail.push('first'));
      if (trail.push(ctx.attempt) < 5) throw new Error('the service is down');
      return ctx.input;
    });
    const { app } = await startPair(storage);
    const result = app.call(name, {}, { id: 'x' });
    const paused = await untilState(app, 'x', 'paused');
    expect(paused).toMatchObject({ lastError: { message: 'the service is down' } });
    await app.resume('x', 'fixed');
    expect(await result).toBe('fixed');
    expect(trail).toEqual(['first', 1, 2, 1, 2]);
  });

  test("FatalError fails a job that has onFailure: 'pause'", async () => {
    const name = define({ onFailure: 'pause' }, () => Promise.reject(new FatalError('never')));
    const { app } = await startPair(storage);
    await expect(app.call(name)).rejects.toThrow('never');
  });

  test('after a deploy, running and paused jobs go on at their unfinished step on the new node', async () => {
    const name = define(async ({ pause }, ctx) => [
      await ctx.step('one', () => ctx.node),
      await ctx.step('two', async () => {
        if (ctx.node === 'worker' && pause) throw new PauseJob();
        if (ctx.node === 'worker') await sleep(60_000, 0, { signal: ctx.signal });
        return ctx.node;
      }),
    ]);
    const { app, node, monitor } = await startPair(storage);
    const results = Promise.all([app.call(name, {}, { id: 'x' }), app.call(name, { pause: true }, { id: 'y' })]);
    await untilState(app, 'y', 'paused');
    await until(async () => (await monitor.load('x'))!.steps.length === 2);
    await node.stop({ timeout: 1 });
    await addNode(app, { ...storage.settings, name: 'new' });
    expect(await app.resume('y')).toBe(true);
    expect(await results).toEqual(range(2).map(() => ['worker', 'new']));
  });

  test.each([false, true])('after its process is killed, a job resumes on another (defer: %s)', async (defer) => {
    const { cwd, trail } = pipelines();
    const app = await startApp(storage.settings);
    const start = (name: string) =>
      startJrNode(['--name', name, '--distributor', app.address], { cwd, env: storage.env });
    const [first] = await Promise.all([start('a'), start('b')]);
    await until(() => app.nodes().length === 2);
    const result = await app.call('crashes', {}, { node: 'a', defer });
    expect(first.exit).toMatchObject({ signal: 'SIGKILL' });
    expect(result).toEqual({ first: new Date(7), second: 2n, attempt: 1, isMainThread: !defer });
    expect(trail()).toEqual(['one@a', 'two@a', 'two@b']);
  });

  test('under defer, steps retry, spawn once, pause, take their input and fail for good', async () => {
    const { cwd, trail } = pipelines();
    const app = await startApp(storage.settings);
    await startJrNode(['--name', 'a', '--distributor', app.address], { cwd, env: storage.env });
    const answer = async (id: string, input: string) => {
      const result = app.call('threaded', {}, { id });
      result.catch(() => {});
      await untilState(app, id, 'paused');
      await app.resume(id, input);
      return result;
    };
    expect(await answer('x', 'yes')).toEqual({ answer: 'yes', after: undefined, isMainThread: false });
    expect(trail().toSorted()).toEqual(['child', 'flaky@a', 'flaky@a', 'gate@a', 'gate@a', 'spawn@a']);
    await expect(answer('y', 'no')).rejects.toMatchObject({ code: 'FATAL', message: 'refused' });
  });
});
