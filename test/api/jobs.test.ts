import { setTimeout as sleep } from 'node:timers/promises';
import { CancelJob, FatalError, job, jobCallback, jobErrback, JobReactorError, RetryJob } from 'job-reactor';
import { expect, test } from 'vitest';
import {
  define,
  failureOf,
  feedbackOf,
  freshName,
  gate,
  range,
  startPair,
  untilGone,
  untilState,
} from '../support/rig.ts';
import { eachStorage, until } from '../support/index.ts';

const fail = (message: string) => () => {
  throw new Error(message);
};

eachStorage((storage) => {
  test('a job gets its args and its context, and call resolves with its result', async () => {
    const name = define((args, { id, name: own, attempt, node, enqueuedAt, signal, needs, input }) => {
      return { args, id, own, attempt, node, enqueuedAt, aborted: signal.aborted, needs, input };
    });
    const { app } = await startPair(storage);
    const before = Date.now();
    const { enqueuedAt, ...seen } = await app.call(name, { a: 1 }, { id: 'mine' });
    const context = { id: 'mine', own: name, attempt: 1, node: 'worker', aborted: false, needs: [], input: undefined };
    expect(seen).toStrictEqual({ args: { a: 1 }, ...context });
    expect(enqueuedAt.getTime()).toBeGreaterThanOrEqual(before - 5);
    expect(enqueuedAt.getTime()).toBeLessThanOrEqual(Date.now() + 5);
    expect((await app.call(name)).args).toEqual({});
  });

  test('enqueue resolves with a receipt before the job ends', async () => {
    const hold = gate();
    const name = define(() => hold);
    const { app } = await startPair(storage);
    const receipt = await app.enqueue(name);
    expect(receipt).toEqual({ id: expect.any(String), duplicate: false, held: false });
    expect(await untilState(app, receipt.id, 'running')).toMatchObject({ name, node: 'worker', attempt: 1 });
  });

  test('enqueueMany gives receipts in order, and each job runs once', async () => {
    const ran = new Map<string, number[]>();
    const name = define(({ n }, { id }) => void ran.set(id, [...(ran.get(id) ?? []), n]));
    const { app } = await startPair(storage);
    const receipts = await app.enqueueMany(range(4500).map((n) => ({ name, args: { n } })));
    await until(() => ran.size === 4500);
    expect(receipts.map(({ id }) => ran.get(id))).toEqual(range(4500).map((n) => [n]));
    expect(await app.enqueueMany([])).toEqual([]);
  });

  test('enqueueMany stores nothing if one job is bad, and says which', async () => {
    const ran: number[] = [];
    const name = define(({ n }) => void ran.push(n));
    const { app } = await startPair(storage);
    const jobs = [
      { name, args: { n: 1 } },
      { name, options: { after: 'soon' } },
    ];
    await expect(app.enqueueMany(jobs)).rejects.toThrow(/^jobs\[1\]: after: "soon" is not a duration/);
    await app.call(name, { n: 2 });
    expect(ran).toEqual([2]);
  });

  test('callbacks run after the job, in order, each awaited, on one args object', async () => {
    const name = freshName();
    jobCallback(name, 'slow', async (args) => {
      await sleep(20);
      args.trail.push('first');
    });
    job(name, async (args) => {
      await sleep(20);
      args.trail = ['job'];
      return 42;
    });
    jobCallback(name, (args, ctx) => args.trail.push(`second saw ${ctx.result}`));
    jobErrback(name, fail('no errback runs'));
    const { app } = await startPair(storage);
    const args = { given: 1, trail: ['job', 'first', 'second saw 42'] };
    expect(await feedbackOf(app, name, { given: 1 })).toEqual({ kind: 'success', args, value: 42 });
  });

  test('a callback that throws ends the chain; errbacks and the next attempt get clean args', async () => {
    const trail: unknown[] = [];
    const name = define({ maxAttempts: 2 }, (args, { attempt }) => {
      trail.push(['job', attempt, structuredClone(args)]);
      args.list.push('dirty');
    });
    jobCallback(name, fail('broken'));
    jobCallback(name, () => trail.push('a later callback'));
    jobErrback(name, 'first', async (args) => {
      await sleep(10);
      trail.push(['errback', args.error.message, args.list, args.noted]);
      args.noted = true;
    });
    jobErrback(name, (args) => trail.push(['then', args.noted]));
    const { app } = await startPair(storage);
    const { kind, args, value } = await feedbackOf(app, name, { list: [] });
    const attempt = (n: number) => [
      ['job', n, { list: [] }],
      ['errback', 'broken', [], undefined],
      ['then', true],
    ];
    expect(trail).toEqual([...attempt(1), ...attempt(2)]);
    expect([kind, value.message]).toEqual(['error', 'broken']);
    expect(args).toEqual({ list: [], noted: true, error: value });
  });

  test('an errback that throws ends the errbacks and adds errbackError; the job is still retried', async () => {
    const trail: unknown[] = [];
    const name = define({ maxAttempts: 2 }, (_, { attempt }) => (trail.push(attempt), fail('first')()));
    jobErrback(name, fail('second'));
    jobErrback(name, () => trail.push('a later errback'));
    const { app } = await startPair(storage);
    const { args } = await feedbackOf(app, name);
    expect([args.error.message, args.errbackError.message, trail]).toEqual(['first', 'second', [1, 2]]);
  });

  test('maxAttempts is 10, then the setting, then the job option, then the enqueue option', async () => {
    const counting = (_: unknown, { attempt }: { attempt: number }) => fail(`attempt ${attempt}`)();
    const [plain, own] = [define(counting), define({ maxAttempts: 3 }, counting)];
    const usual = await startPair(storage);
    await expect(usual.app.call(plain)).rejects.toThrow('attempt 10');
    const { app } = await startPair(storage, { maxAttempts: 2, namespace: `${storage.settings.namespace}-2` });
    await expect(app.call(plain)).rejects.toThrow('attempt 2');
    await expect(app.call(own)).rejects.toThrow('attempt 3');
    await expect(app.call(own, {}, { maxAttempts: 4 })).rejects.toThrow('attempt 4');
  });

  test('a retry waits attempt × retryMultiplier, as retrying, and a success ends it', async () => {
    const starts: number[] = [];
    const name = define((_, { attempt }) => (starts.push(Date.now()), attempt < 3 ? fail('not yet')() : attempt));
    const { app, node } = await startPair(storage, { retryMultiplier: '100ms' });
    const delays: number[] = [];
    node.host.on('job:retrying', ({ delayMs }) => delays.push(delayMs));
    expect(await feedbackOf(app, name)).toMatchObject({ kind: 'success', value: 3 });
    expect(delays).toEqual([100, 200]);
    expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(99);
    expect(starts[2]! - starts[1]!).toBeGreaterThanOrEqual(199);
  });

  test('by default the first retry is five seconds off', async () => {
    const name = define(fail('down'));
    const { app } = await startPair(storage, { retryMultiplier: undefined });
    const found = await untilState(app, (await app.enqueue(name)).id, 'retrying');
    expect(found).toMatchObject({ attempt: 1, lastError: { message: 'down' } });
    expect(Math.round((+found.runAt! - +found.attempts[0]!.finishedAt) / 5000)).toBe(1);
  });

  test('FatalError fails at once, after the errbacks', async () => {
    const trail: unknown[] = [];
    const name = define((_, { attempt }) => {
      trail.push(attempt);
      throw new FatalError('no such user');
    });
    jobErrback(name, ({ error }) => trail.push(error.message));
    const { app } = await startPair(storage);
    const error = await failureOf(app.call(name, {}, { id: 'x' }));
    expect(error).toBeInstanceOf(FatalError);
    expect(error).toBeInstanceOf(JobReactorError);
    expect(trail).toEqual([1, 'no such user']);
    await untilState(app, 'x', 'failed');
  });

  test('RetryJob runs the job again later, with no attempt used and no errback', async () => {
    const trail: Array<[number, number]> = [];
    const name = define({ maxAttempts: 1 }, (_, { attempt }) => {
      if (trail.push([attempt, Date.now()]) < 3) throw new RetryJob({ after: '50ms' });
    });
    jobErrback(name, () => trail.push([0, 0]));
    const { app } = await startPair(storage);
    await app.call(name);
    expect(trail.map(([attempt]) => attempt)).toEqual([1, 1, 1]);
    expect(trail[2]![1] - trail[0]![1]).toBeGreaterThanOrEqual(98);
  });

  test('CancelJob from the chain cancels the job and sends the success feedback; call rejects', async () => {
    const trail: string[] = [];
    const name = define((args) => void (args.seen = true));
    jobCallback(name, () => Promise.reject(new CancelJob()));
    jobCallback(name, () => trail.push('callback'));
    jobErrback(name, () => trail.push('errback'));
    const { app } = await startPair(storage, { removeCancelledJobs: false });
    expect(await feedbackOf(app, name, {}, { id: 'x' })).toMatchObject({ kind: 'success', args: { seen: true } });
    await untilState(app, 'x', 'cancelled');
    await expect(app.call(name)).rejects.toMatchObject({ code: 'JOB_CANCELLED' });
    await expect(app.result('x')).rejects.toMatchObject({ code: 'JOB_CANCELLED' });
    expect(trail).toEqual([]);
  });

  test('CancelJob from an errback cancels the job and sends the error feedback', async () => {
    let runs = 0;
    const name = define(() => fail(`run ${++runs}`)());
    jobErrback(name, () => Promise.reject(new CancelJob()));
    const { app } = await startPair(storage, { removeCancelledJobs: false });
    expect(await feedbackOf(app, name, {}, { id: 'x' })).toMatchObject({ kind: 'error', value: { message: 'run 1' } });
    await untilState(app, 'x', 'cancelled');
  });

  test("a job that lets another job's CancelJob through has failed", async () => {
    const inner = define(() => Promise.reject(new CancelJob()));
    const { app } = await startPair(storage);
    const outer = define({ maxAttempts: 1 }, () => app.call(inner));
    expect(await feedbackOf(app, outer)).toMatchObject({ kind: 'error' });
  });

  test('mergeJobItselfToArgs adds args.jobItself, which is otherwise absent', async () => {
    const name = define((args, { attempt }) => (attempt === 1 ? fail('once')() : args));
    const plain = await startPair(storage);
    expect(await plain.app.call(name, { a: 1 })).toEqual({ a: 1 });
    const { app } = await startPair(storage, { mergeJobItselfToArgs: true, namespace: freshName() });
    const times = { enqueuedAt: expect.any(Date), startedAt: expect.any(Date) };
    expect(await app.call(name, { a: 1 })).toMatchObject({
      a: 1,
      jobItself: { name, attempt: 2, state: 'running', node: 'worker', ...times },
    });
  });

  const endings = {
    completed: define(() => 'done'),
    failed: define({ maxAttempts: 1 }, fail('no')),
    cancelled: define(() => Promise.reject(new CancelJob())),
  };

  test.each([
    [{}, ['failed']],
    [{ removeDoneJobs: false }, ['completed', 'failed']],
    [{ removeCancelledJobs: false }, ['failed', 'cancelled']],
    [{ removeFailedJobs: true }, []],
  ])('with %j, the jobs that stay are %j', async (settings, kept) => {
    const { app, monitor } = await startPair(storage, settings);
    for (const [id, name] of Object.entries(endings)) await feedbackOf(app, name, {}, { id });
    const found = await Promise.all(Object.keys(endings).map((id) => monitor.load(id)));
    expect(found.flatMap((each) => each?.state ?? [])).toEqual(kept);
  });

  test.each([
    ['removeDoneJobs', 'completed'],
    ['removeFailedJobs', 'failed'],
    ['removeCancelledJobs', 'cancelled'],
  ] as const)('%s keeps the newest jobs up to a count', async (setting, state) => {
    const { app, monitor } = await startPair(storage, { [setting]: { keep: 2 } });
    for (const n of range(5)) await feedbackOf(app, endings[state], {}, { id: `n${n}` });
    expect((await monitor.list({ state })).jobs.map(({ id }) => id).toSorted()).toEqual(['n3', 'n4']);
  });

  test('a job that is kept by age goes when it is that old, on an idle node', async () => {
    const { app } = await startPair(storage, { removeDoneJobs: { after: '400ms' } });
    const before = Date.now();
    await app.call(endings.completed, {}, { id: 'x' });
    await untilGone(app, 'x');
    expect(Date.now() - before).toBeGreaterThanOrEqual(399);
  });

  test('a job that is defined after its node started runs, having waited with one warning', async () => {
    const { app } = await startPair(storage);
    const name = freshName('late');
    const calls = [app.call(name), app.call(name)];
    const warnings = () => app.logs.filter(({ level, msg }) => level === 'warn' && msg.includes(name));
    await until(() => warnings().length);
    calls.push(app.call(name));
    await sleep(300);
    job(name, () => 'ran');
    expect(await Promise.all(calls)).toEqual(['ran', 'ran', 'ran']);
    expect(warnings()).toHaveLength(1);
  });

  test('logs never hold args, and a single successful job is logged only at debug', async () => {
    const { app, node } = await startPair(storage);
    await app.call(endings.completed, { password: 'hunter2' }, { id: 'good' });
    await failureOf(app.call(endings.failed, { password: 'hunter2' }, { id: 'bad' }));
    const levels = (id: string) => node.logs.filter((line) => line.id === id).map(({ level }) => level);
    expect([levels('good'), levels('bad')]).toEqual([['debug'], ['error']]);
    expect(JSON.stringify([app.logs, node.logs])).not.toContain('hunter2');
  });
});
