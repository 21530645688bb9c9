import { setTimeout as sleep } from 'node:timers/promises';
import { CancelJob, FatalError, job, jobErrback, JR, PauseJob } from 'job-reactor';
import { testReactor, type TestOptions } from 'job-reactor/testing';
import { describe, expect, test } from 'vitest';
import { onCleanup } from '../support/index.ts';

const START = Date.parse('2030-01-01T00:00Z');
const HOUR = 3_600_000;

function start(options: TestOptions = {}) {
  const jobs = testReactor({ now: new Date(START), logLevel: 'silent', ...options });
  onCleanup(() => jobs.stop());
  return jobs;
}
const secondsOf = (runs) => runs.map(({ startedAt }) => (startedAt - START) / 1000);
const brief = (runs) => runs.map(({ name, outcome }) => `${name} ${outcome}`);

const echo = job('echo', (args) => args);
job('slow', () => sleep(30, 'slept'));
job('broken', () => Promise.reject(new RangeError('no')));
job('fatal', () => {
  throw new FatalError('no');
});
job('hang', () => new Promise(() => {}));
job('parent', async (_args, ctx) => {
  ctx.spawn('echo', { by: 'spawn' });
  await ctx.enqueue('slow', { by: 'ctx' });
  await JR.enqueue('echo', { by: 'JR' });
});

test.each([
  ['echo', 'broken', 'fatal'],
  ['fatal', 'broken', 'echo'],
])('runs that end at the same moment are listed by outcome: %s, %s, %s', async (...names) => {
  const jobs = start();
  for (const name of ['slow', ...names]) await JR.enqueue(name);
  expect(brief(await jobs.drain())).toEqual(['echo completed', 'broken retrying', 'fatal failed', 'slow completed']);
});

describe('enqueued', () => {
  test('lists what was stored, with its options, and runs none of it', async () => {
    const jobs = start();
    const args = { at: new Date(5), ids: new Set([1n]) };
    const { id } = await echo.enqueue(args, { queue: 'mail', priority: 2, after: '1h', tags: ['order:17'] });
    await JR.enqueue('slow', {}, { period: '1m' });
    args.ids.clear();

    expect(jobs.enqueued(echo)).toStrictEqual([
      {
        id,
        name: 'echo',
        args: { at: new Date(5), ids: new Set([1n]) },
        queue: 'mail',
        priority: 2,
        runAt: new Date(START + HOUR),
        tags: ['order:17'],
      },
    ]);
    expect(jobs.enqueued('slow')).toMatchObject([{ period: 60 }]);
    expect(await JR.monitor().counts()).toMatchObject({ scheduled: 1, ready: 1, running: 0 });
  });

  test('keeps jobs that have run, and those that jobs added, until it is cleared', async () => {
    const jobs = start();
    const { id } = await JR.enqueue('parent');
    await jobs.drain();
    expect(jobs.enqueued().map(({ args, parent }) => [args.by, parent])).toEqual([
      [undefined, undefined],
      ['ctx', undefined],
      ['JR', undefined],
      ['spawn', id],
    ]);

    await JR.enqueue('echo');
    jobs.clear();
    expect(jobs.enqueued()).toEqual([]);
    expect(await jobs.drain()).toHaveLength(1);
  });

  test('has no duplicate, and shows the last word of a debounce or a schedule', async () => {
    job('twins', (_args, ctx) => {
      for (const options of [{ id: 'a' }, { id: 'a' }, { id: 'b' }, { unique: true }, { unique: true }])
        ctx.spawn('slow', {}, { ...options, after: '1d' });
    });
    const jobs = start();
    await JR.enqueue('twins');
    for (const n of [1, 2]) {
      await JR.enqueue('echo', { n }, { id: 'b', after: '1d' });
      await JR.enqueue('echo', { n }, { debounce: { key: 'k', wait: 10 } });
      await JR.schedule('daily', 'echo', {}, { cron: `0 ${n} * * *` });
      await jobs.advance(4);
    }
    expect(jobs.enqueued('echo')).toMatchObject([
      { id: 'b', args: { n: 1 } },
      { args: { n: 2 }, runAt: new Date(START + 14_000) },
      { id: 'daily', cron: '0 2 * * *' },
    ]);
    expect(jobs.enqueued('slow')).toHaveLength(2);
    expect(secondsOf(await jobs.advance('1m'))).toEqual([14]);
  });

  test('a value that would fail in production fails here', async () => {
    const jobs = start();
    await expect(echo.enqueue({ user: { save() {} } })).rejects.toThrow('args.user.save');
    expect(jobs.enqueued()).toEqual([]);

    job('leaky', () => ({ socket: new WeakMap() }));
    await JR.enqueue('leaky');
    expect(await jobs.drain()).toMatchObject([{ error: { message: expect.stringContaining('result.socket') } }]);
  });
});

describe('drain', () => {
  test('runs what is ready in order of priority, awaited or not, and leaves the clock and later jobs alone', async () => {
    const jobs = start({ concurrency: 1 });
    await jobs.drain();
    await echo.enqueue({ n: 2 }, { priority: 2 });
    await echo.enqueue({ n: 3 }, { after: '1ms' });
    void echo.enqueue({ n: 1 }, { priority: 1 });
    expect((await jobs.drain()).map(({ result }) => result.n)).toEqual([1, 2]);
    expect(jobs.now()).toEqual(new Date(START));

    const { id } = await JR.enqueue('hang');
    await sleep(20);
    expect(await JR.monitor().load(id)).toMatchObject({ state: 'ready' });
  });

  test('waits for real work, for feedbacks, and for the jobs that those enqueue', async () => {
    const jobs = start();
    const heard: unknown[] = [];
    await JR.enqueue('slow', {}, {}, (_args, result) => JR.enqueue('echo', { result }, {}, (args) => heard.push(args)));
    const called = JR.call('slow');
    await jobs.drain();
    expect(heard).toEqual([{ result: 'slept' }]);
    expect(await called).toBe('slept');
  });

  test('returns how each run ended', async () => {
    const errors = { fatal: new FatalError('bad'), pause: new PauseJob('ask'), cancel: new CancelJob() };
    job('throw', ({ what }) => Promise.reject(errors[what]));
    const jobs = start({ concurrency: 1 });
    const { id } = await echo.enqueue({ n: 1 });
    await JR.enqueue('broken');
    for (const what of Object.keys(errors)) await JR.enqueue('throw', { what });

    const [first, ...others] = await jobs.drain();
    const startedAt = new Date(START);
    const [args, result] = [{ n: 1 }, { n: 1 }];
    expect(first).toStrictEqual({ id, name: 'echo', args, attempt: 1, startedAt, outcome: 'completed', result });
    expect(others).toMatchObject([
      { outcome: 'retrying', error: expect.any(RangeError) },
      { outcome: 'failed', error: errors.fatal },
      { outcome: 'paused', reason: 'ask' },
      { outcome: 'cancelled' },
    ]);
    expect(await jobs.drain()).toEqual([]);
  });

  test('runs flows, steps and resumed jobs, and a defer job on this thread', async () => {
    let gathered = 0;
    job('approve', { defer: true }, async (_args, ctx) => {
      await ctx.step('gather', () => ++gathered);
      if (!ctx.input) throw new PauseJob('approve');
      return ctx.input;
    });
    job('publish', (_args, ctx) => ctx.needs[0]!.result);
    const jobs = start();
    const flow = JR.flow();
    const approve = flow.add('approve');
    flow.add('publish', {}, { needs: approve });
    await flow.enqueue();

    expect(brief(await jobs.drain())).toEqual(['approve paused']);
    await JR.resume(approve.id, 'yes');
    expect((await jobs.drain()).at(-1)).toMatchObject({ name: 'publish', result: 'yes' });
    expect(gathered).toBe(1);
  });

  test('says once that a job is not defined, and runs it when it is', async () => {
    const lines: string[] = [];
    const ignore = () => {};
    const error = (_fields, line) => lines.push(line);
    const logger = { debug: ignore, info: ignore, warn: ignore, error, child: () => logger };
    const jobs = start({ logger: logger as never });
    await JR.enqueue('ehco');
    expect([await jobs.drain(), await jobs.drain()]).toEqual([[], []]);
    expect(lines).toEqual(['the job "ehco" is not defined, so it has not run; did you mean "echo"?']);

    job('ehco', () => {});
    expect(brief(await jobs.drain())).toEqual(['ehco completed']);
  });

  test('a job for a named node waits until the test starts that node', async () => {
    job('where', (_args, ctx) => ctx.node);
    const jobs = start();
    await JR.enqueue('where', {}, { node: 'gpu', strictNode: true });
    await JR.enqueue('where');
    expect(await jobs.drain()).toMatchObject([{ result: 'test' }]);
    await JR.startNode({ name: 'gpu' });
    expect(await jobs.drain()).toMatchObject([{ result: 'gpu' }]);
  });
});

describe('advance', () => {
  test('runs a job at its very moment, and not a millisecond before', async () => {
    const jobs = start();
    await echo.enqueue({}, { after: '30d' });
    expect(await jobs.advance(30 * 86_400 - 0.001)).toEqual([]);
    expect(secondsOf(await jobs.advance('1ms'))).toEqual([30 * 86_400]);
    expect(jobs.now()).toEqual(new Date('2030-01-31T00:00Z'));
  });

  test('retries on the backoff, then sends the error feedback', async () => {
    const jobs = start({ maxAttempts: 4 });
    const errors: Error[] = [];
    await JR.enqueue('broken', {}, {}, undefined, (_args, error) => errors.push(error));
    const runs = await jobs.advance('1h');
    expect(secondsOf(runs)).toEqual([0, 5, 15, 30]);
    expect(runs.at(-1)).toMatchObject({ attempt: 4, outcome: 'failed' });
    expect(errors).toMatchObject([{ message: 'no' }]);
  });

  test('a month of a six-hourly cron that fails once each time misses no run', async () => {
    job('sync', { backoff: '10m' }, (_args, ctx) => {
      if (ctx.attempt === 1) throw new Error('again');
    });
    const jobs = start();
    await JR.schedule('sync', 'sync', {}, { cron: '30 */6 * * *' });
    const hours = Array.from({ length: 120 }, (_, slot) => slot * 6 * 3600);
    expect(secondsOf(await jobs.advance('30d'))).toEqual(hours.flatMap((hour) => [hour + 1800, hour + 2400]));
  });

  test('keeps to rate limits, expiry and retention', async () => {
    job('limited', { rateLimit: { max: 2, per: '1m' } }, () => {});
    const jobs = start();
    for (let n = 0; n < 5; n++) await JR.enqueue('limited', {}, { id: `n${n}`, keep: '1h' });
    await JR.enqueue('limited', {}, { id: 'late', expiresIn: '90s' });
    expect(secondsOf(await jobs.advance('1h'))).toEqual([0, 0, 60, 60, 120]);
    const load = (id) => JR.monitor().load(id);
    expect(await load('late')).toMatchObject({ state: 'failed', lastError: { code: 'JOB_EXPIRED' } });
    expect([await load('n0'), await load('n4')]).toMatchObject([undefined, { state: 'completed' }]);
  });

  test('takes no time for a job that does real work, however long the line of them', async () => {
    const jobs = start({ concurrency: 1, patience: '500ms', timeout: '1s' });
    for (let n = 0; n < 20; n++) await JR.enqueue('slow');
    const runs = await jobs.advance('1h');
    expect(brief(runs)).toEqual(Array(20).fill('slow completed'));
    expect(secondsOf(runs)).toEqual(Array(20).fill(0));
  });

  test('moves past a job that hangs, so that it times out, while others keep their rhythm', async () => {
    const jobs = start({ patience: '50ms' });
    await JR.enqueue('hang', {}, { timeout: '10m', maxAttempts: 2 });
    await echo.enqueue({}, { period: '1m' });
    const runs = await jobs.advance('30m');
    expect(runs.filter(({ name }) => name === 'hang')).toMatchObject([
      { outcome: 'retrying', error: { code: 'JOB_TIMEOUT' } },
      { outcome: 'failed', startedAt: new Date(START + 605_000) },
    ]);
    expect(runs.filter(({ name }) => name === 'echo')).toHaveLength(31);
  });

  test('a running job can be cancelled between two steps of the clock', async () => {
    const jobs = start({ patience: '10ms' });
    const { id } = await JR.enqueue('hang');
    expect(await jobs.advance(1)).toEqual([]);
    await JR.cancel(id);
    expect(brief(await jobs.drain())).toEqual(['hang cancelled']);
  });
});

describe('inline', () => {
  test('an enqueue resolves once its job, and all that this led to, have run', async () => {
    start({ inline: true });
    const done: string[] = [];
    onCleanup(JR.on('job:completed', ({ name }) => done.push(name)));
    await JR.enqueue('parent', {}, {}, () => done.push('feedback'));
    expect(done.toSorted()).toEqual(['echo', 'echo', 'feedback', 'parent', 'slow']);
    expect(await JR.call('slow')).toBe('slept');
  });

  test('so do a flow and a bulk add, even with one slot', async () => {
    start({ inline: true, concurrency: 1 });
    const flow = JR.flow();
    flow.add('slow', {}, { needs: flow.add('parent') });
    await flow.enqueue();
    expect(Object.values(await JR.monitor().counts()).filter(Boolean)).toEqual([]);
    await JR.enqueueMany([{ name: 'slow' }, { name: 'slow' }]);
    expect(Object.values(await JR.monitor().counts()).filter(Boolean)).toEqual([]);
  });

  test('delays and retries wait for the clock, and an errback may enqueue', async () => {
    job('alarming', { maxAttempts: 2 }, () => Promise.reject(new Error('no')));
    jobErrback('alarming', () => echo.enqueue());
    const jobs = start({ inline: true });
    await JR.enqueue('slow', {}, { after: '1m' });
    await JR.enqueue('alarming');
    expect(brief(await jobs.drain())).toEqual(['echo completed', 'alarming retrying']);
    expect(brief(await jobs.advance('1m'))).toEqual(['echo completed', 'alarming failed', 'slow completed']);
  });
});

test.each([
  [{ inlin: true }, /did you mean "inline"/],
  [{ storage: 'redis://127.0.0.1' }, /storage: a test reactor has its own storage/],
  [{ now: 'tomorrow' }, /now: "tomorrow" is not a time/],
  [{ now: new Date(0) }, /now: the clock must start after 1970/],
  [{ maxAttempts: 0 }, /maxAttempts: 0 is not/],
])('the options %j are refused', (options, message) => {
  expect(() => testReactor(options as never)).toThrow(message);
});

test('a bad duration or job name is refused', async () => {
  const jobs = start();
  await expect(jobs.advance('a month')).rejects.toThrow('advance: "a month" is not a duration');
  await expect(jobs.advance(-1)).rejects.toThrow('is negative');
  expect(() => jobs.enqueued({} as never)).toThrow('the job name');
});
