import { setTimeout as sleep } from 'node:timers/promises';
import { type Backoff, FatalError, type JobOptions, jobErrback, RetryJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { define, deploy, gate, type Plan, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, until } from '../support/index.ts';

const fail = (): never => {
  throw new Error('down');
};

eachStorage((storage) => {
  /** The waits that storage gives a job that keeps failing, in whole seconds. Each is then cut short. */
  async function waitsOf(options: JobOptions, count: number, plan: Plan = {}) {
    const name = define(options, fail);
    const site = await deploy(storage, plan);
    const monitor = site.app.monitor();
    const delays: number[] = [];
    site.nodes[0]!.reactor.on('job:retrying', ({ delayMs }) => delays.push(delayMs));
    const { id } = await site.app.enqueue(name);
    for (const failures of upTo(count)) {
      const { runAt, attempts } = await until(async () => {
        const job = await monitor.load(id);
        return job?.state === 'retrying' && job.attempts.length > failures && delays.length > failures && job;
      });
      expect(+runAt! - +attempts.at(-1)!.finishedAt - delays[failures]!).toSatisfy((late) => late > -5 && late < 2000);
      await monitor.runNow(id);
    }
    return { seconds: delays.slice(0, count).map((ms) => ms / 1000), logged: site.logged };
  }

  test.each<[string, Backoff | undefined, number[]]>([
    ['by default', undefined, [5, 10, 15]],
    ['linear', 'linear', [5, 10, 15]],
    ['polynomial', 'polynomial', [6, 21, 86]],
    ['in seconds', 30, [30, 30, 30]],
    ['as a duration', '2 minutes', [120, 120, 120]],
    ['from a base', { base: '10s' }, [10, 20, 40]],
    ['with a factor and a max', { base: 10, factor: 3, max: '1m' }, [10, 30, 60]],
    ['from a function', (attempt, error) => `${attempt * error.message.length}m`, [240, 480, 720]],
  ])('backoff %s', async (_, backoff, seconds) => {
    expect(await waitsOf({ backoff }, 3)).toMatchObject({ seconds });
  });

  test('retryMultiplier scales the linear backoff', async () => {
    expect(await waitsOf({}, 2, { retryMultiplier: 60 })).toMatchObject({ seconds: [60, 120] });
  });

  test('jitter cuts each wait by at most its share', async () => {
    const { seconds } = await waitsOf({ backoff: { base: 1000, factor: 1, jitter: 0.25 } }, 6);
    expect(seconds.filter((wait) => wait < 750 || wait > 1000)).toEqual([]);
    expect(new Set(seconds).size).toBeGreaterThan(3);
  });

  test.each([
    ['throws', fail],
    ['returns nonsense', () => 'soon'],
  ])('a backoff function that %s is logged, and the linear one stands in', async (_, backoff) => {
    const { seconds, logged } = await waitsOf({ backoff }, 1);
    expect(seconds).toEqual([5]);
    expect(logged.join()).toContain('a backoff function threw');
  });

  test('a retry waits out its backoff and then runs unaided', async () => {
    const starts: number[] = [];
    const name = define({ backoff: '150ms' }, () => starts.push(Date.now()) === 2 || fail());
    const { app } = await deploy(storage, { nodes: 2 });
    await app.call(name);

    expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(149);
  });

  test("maxAttempts is the enqueue's, else the job's, else the setting", async () => {
    const handler = (_: unknown, { attempt }: { attempt: number }) => Promise.reject(new Error(`attempt ${attempt}`));
    const [plain, own] = [define({ backoff: 0 }, handler), define({ backoff: 0, maxAttempts: 3 }, handler)];
    const { app } = await deploy(storage, { nodes: 2, maxAttempts: 2 });

    await expect(app.call(plain)).rejects.toThrow('attempt 2');
    await expect(app.call(own)).rejects.toThrow('attempt 3');
    await expect(app.call(own, {}, { maxAttempts: 4 })).rejects.toThrow('attempt 4');
  });

  test('RetryJob runs the same job again later, on clean args, with no attempt used and no errback', async () => {
    const runs: Array<{ at: number; id: string; attempt: number; touched: unknown }> = [];
    let errbacks = 0;
    const name = define({ maxAttempts: 1 }, (args, { id, attempt }) => {
      runs.push({ at: Date.now(), id, attempt, touched: args.touched });
      args.touched = true;
      if (runs.length < 3) throw new RetryJob({ after: '100ms' });
      return 'done';
    });
    jobErrback(name, () => errbacks++);
    const { app } = await deploy(storage, { nodes: 2 });

    expect(await app.call(name)).toBe('done');
    expect(runs).toMatchObject(upTo(3).map(() => ({ id: runs[0]!.id, attempt: 1, touched: undefined })));
    expect(runs[2]!.at - runs[0]!.at).toBeGreaterThanOrEqual(198);
    expect(errbacks).toBe(0);
  });

  test('FatalError fails the job at once, after its errbacks, even where it would pause', async () => {
    let errbacks = 0;
    const name = define({ backoff: 0, onFailure: 'pause' }, () => {
      throw new FatalError('no such user', { cause: new Error('404') });
    });
    jobErrback(name, () => errbacks++);
    const { app } = await deploy(storage);

    expect(await rejection(app.call(name, {}, { id: 'fatal' }))).toMatchObject({
      name: 'FatalError',
      message: 'no such user',
      cause: { message: '404' },
    });
    expect(await app.monitor().load('fatal')).toMatchObject({ state: 'failed', attempt: 1 });
    expect(errbacks).toBe(1);
  });

  test('a timeout aborts the signal, fails the attempt and frees the slot of a handler that never ends', async () => {
    const reasons: unknown[] = [];
    const errors: unknown[] = [];
    const name = define({ timeout: '50ms', maxAttempts: 2, backoff: 0 }, (_, { signal }) => {
      signal.addEventListener('abort', () => reasons.push(signal.reason.code));
      return new Promise(() => {});
    });
    jobErrback(name, ({ error }: any) => errors.push(error.code));
    const { app } = await deploy(storage, { concurrency: 1 });

    expect(await rejection(app.call(name))).toMatchObject({
      code: 'JOB_TIMEOUT',
      message: expect.stringContaining('50ms'),
    });
    expect(reasons).toEqual(['JOB_TIMEOUT', 'JOB_TIMEOUT']);
    expect(errors).toEqual(reasons);
  });

  test("timeout is the enqueue's, else the job's, else the setting", async () => {
    const hang = () => new Promise(() => {});
    const [plain, own] = [define({}, hang), define({ timeout: '30ms' }, hang)];
    const { app } = await deploy(storage, { timeout: '20ms', maxAttempts: 1 });

    await expect(app.call(plain)).rejects.toThrow('20ms');
    await expect(app.call(own)).rejects.toThrow('30ms');
    await expect(app.call(own, {}, { timeout: '40ms' })).rejects.toThrow('40ms');
  });

  test('what an attempt does after its timeout does not count for the next one', async () => {
    const late = gate();
    const progress: unknown[] = [];
    const name = define({ timeout: '300ms', backoff: 0 }, async (_, ctx) => {
      if (ctx.attempt > 1) late.open();
      await late.opened;
      ctx.progress(ctx.attempt);
      if (ctx.attempt > 1) await sleep(20);
      return ctx.attempt;
    });
    const { app } = await deploy(storage);

    expect(await app.call(name, {}, { onProgress: (value) => progress.push(value) })).toBe(2);
    expect(progress).toEqual([2]);
  });
});
