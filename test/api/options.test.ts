import { setTimeout as sleep } from 'node:timers/promises';
import { CancelJob, job, jobCallback, JobReactor, JobReactorError, RetryJob } from 'job-reactor';
import { expect, test, vi } from 'vitest';
import { define, failureOf, freshName, gate, range, reactor, startApp, startPair, untilState } from '../support/rig.ts';
import { eachStorage, freePort, onCleanup, until } from '../support/index.ts';

const now = define(() => Date.now());

eachStorage((storage) => {
  test('after and runAt hold a job until then, and a time in the past runs at once', async () => {
    const { app } = await startPair(storage);
    const due = new Date(Date.now() + 300);
    const inTokyo = new Date(+due + 9 * 3_600_000).toISOString().replace('Z', '+09:00');
    const timed = [{ after: 0.3 }, { after: '300ms' }, { runAt: due }, { run_at: inTokyo }];
    const starts = await Promise.all(timed.map((options) => app.call(now, {}, options)));
    expect(Math.min(...starts)).toBeGreaterThanOrEqual(+due - 1);
    expect(await app.call(now, {}, { runAt: new Date(0) })).toBeGreaterThan(0);
  });

  test('a job that is due sooner runs first, though it was enqueued later', async () => {
    const { app } = await startPair(storage);
    const { id } = await app.enqueue(now, {}, { after: '1h' });
    await app.call(now, {}, { after: '20ms' });
    await untilState(app, id, 'scheduled');
  });

  test('each form of a duration means what it says', async () => {
    const { app, monitor } = await startPair(storage);
    const forms = { '250000ms': 250, '30s': 30, '10 minutes': 600, '2h': 7200, '1.5h': 5400, '1d': 86_400, '90': 90 };
    for (const [after, seconds] of [...Object.entries(forms), [45.5, 45.5] as const]) {
      const { runAt, enqueuedAt } = (await monitor.load((await app.enqueue(now, {}, { after })).id))!;
      expect([after, +runAt! - +enqueuedAt]).toEqual([after, seconds * 1000]);
    }
  });

  test('delays and timeouts past the reach of a timer fire nothing early, and warn of nothing', async () => {
    const warnings = vi.spyOn(process, 'emitWarning');
    onCleanup(() => warnings.mockRestore());
    const hold = gate();
    const slow = define(() => hold.then(() => 'in time'));
    const far = `${2 ** 31}ms`;
    const { app, monitor } = await startPair(storage, { enqueueTimeout: far, lease: far });
    const yearly = `0 0 1 ${((new Date().getUTCMonth() + 6) % 12) + 1} *`;
    for (const options of [{ after: '30d' }, { cron: yearly }, { after: '400d', period: '400d' }])
      await app.enqueue(now, {}, options);
    const result = app.call(slow, {}, { timeout: far, keep: '60d', expiresIn: '60d' });
    const timers = vi.spyOn(globalThis, 'setTimeout');
    onCleanup(() => timers.mockRestore());
    await sleep(300);
    // A timer that overflows fires each millisecond.
    expect(timers.mock.calls.length).toBeLessThan(20);
    hold.open();
    expect(await result).toBe('in time');
    expect(await monitor.counts()).toMatchObject({ scheduled: 3, completed: 1 });
    expect(warnings).not.toHaveBeenCalled();
  });

  test('period runs at once, then start to start', async () => {
    const starts: number[] = [];
    const name = define(() => (starts.push(Date.now()), sleep(50)));
    const { app } = await startPair(storage);
    const { id } = await app.enqueue(name, {}, { period: '1h' });
    await until(() => starts.length);
    const { runAt, enqueuedAt } = await untilState(app, id, 'scheduled');
    expect(+runAt! - +enqueuedAt).toBe(3_600_000);
  });

  test('a recurring job carries its args, sends feedback for each run, and ends with CancelJob', async () => {
    const name = define((args) => {
      args.client = new AbortController();
      if (++args.runs === 3) throw new CancelJob();
    });
    const { app, monitor } = await startPair(storage);
    const heard: number[] = [];
    const before = Date.now();
    const { id } = await app.enqueue(name, { runs: 0 }, { after: '100ms', period: '50ms' }, ({ runs }) =>
      heard.push(runs),
    );
    await until(() => heard.length === 3);
    expect(Date.now() - before).toBeGreaterThanOrEqual(199);
    expect([heard, await monitor.load(id)]).toEqual([[1, 2, 3], undefined]);
  });

  test('an id is a duplicate while its job is unfinished, and is replaced once that has ended', async () => {
    const hold = gate();
    const ran: number[] = [];
    const name = define(({ n }) => hold.then(() => (ran.push(n), n)));
    const { app } = await startPair(storage, { removeDoneJobs: false });
    const receipts = await Promise.all(range(3).map((n) => app.enqueue(name, { n }, { id: 'x' })));
    expect(receipts.map(({ id, duplicate }) => [id, duplicate])).toEqual([
      ['x', false],
      ['x', true],
      ['x', true],
    ]);
    await untilState(app, 'x', 'running');
    const borrowed = app.call(name, { n: 3 }, { id: 'x' });
    expect(await app.enqueue(name, { n: 4 }, { id: 'x' })).toMatchObject({ duplicate: true });
    hold.open();
    expect(await borrowed).toBe(0);
    expect(await app.call(name, { n: 5 }, { id: 'x' })).toBe(5);
    expect(ran).toEqual([0, 5]);
  });
});

test.each<[object | string, string]>([
  [{ after: '10 mins ago' }, 'after: "10 mins ago" is not a duration; use seconds or a string like "10m"'],
  [{ after: -1 }, 'after: -1 is negative'],
  [{ after: Number.NaN }, 'after: NaN is not a duration'],
  [{ after: Infinity }, 'after: Infinity is over 50 years'],
  [{ after: 1_800_000_000_000 }, 'a number counts seconds'],
  [{ after: '5M' }, 'is not a duration'],
  [{ after: '' }, 'is not a duration'],
  [{ after: null }, 'after: null is not a duration'],
  [{ after: new Date(0) }, 'is not a duration'],
  [{ period: 0 }, 'period: 0 is too short'],
  [{ runAt: '2030-01-31T09:00' }, 'a string with an offset'],
  [{ runAt: '2030-02-30T09:00Z' }, 'is not a time'],
  [{ runAt: new Date(Number.NaN) }, 'runAt: Invalid Date is not a time'],
  [{ runAt: 5 }, 'runAt: 5 is not a time'],
  [{ after: 1, runAt: new Date(0) }, 'cannot be combined with runAt'],
  [{ strictNode: true }, 'strictNode: it needs node'],
  [{ node: 'a', not_node: ['a'] }, 'it rules out "a"'],
  [{ notNode: ['a', 5] }, 'notNode[1]: 5 is not a string'],
  [{ node: '' }, 'node: "" is not a string of 1 to 256'],
  [{ id: 'a\nb' }, 'has a control character'],
  [{ id: '\ufefforder-17' }, 'starts with an invisible byte order mark'],
  [{ priority: 1.5 }, 'priority: 1.5 is not a whole number'],
  [{ maxAttempts: 0 }, 'maxAttempts: 0 is not a whole number of at least 1'],
  [{ priorty: 1 }, 'unknown option "priorty"; did you mean "priority"?'],
  [{ delay: 1 }, 'did you mean "after"?'],
  [{ debounce: { key: 'k', wait: 1, maxwait: 2 } }, '"debounce.maxwait"; did you mean "maxWait"?'],
  [{ zzzzzz: 1 }, 'the options are after, runAt'],
  ['soon', 'options: "soon" is not an object'],
  [new Date(0), 'is not an object'],
  [new Map([['after', 5]]), 'is not an object'],
])('enqueue rejects the options %o', async (options, message) => {
  const error = await failureOf(reactor().enqueue(now, {}, options as never));
  expect(error).toBeInstanceOf(JobReactorError);
  expect(error).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringContaining(message) });
});

test('every call reports a bad argument by rejecting', async () => {
  const app: any = reactor();
  await expect(app.enqueue('')).rejects.toThrow('the job name: "" is not a string');
  await expect(app.call(undefined)).rejects.toThrow('the job name: undefined is not a string');
  await expect(app.enqueue(now, {}, () => {})).rejects.toThrow('options: [Function');
  await expect(app.enqueue(now, {}, {}, 'done')).rejects.toThrow('onSuccess: "done" is not a function');
  await expect(app.enqueueMany({})).rejects.toThrow('is not an array');
  await expect(app.enqueueMany([{ name: now, opts: {} }])).rejects.toThrow('jobs[0]: unknown option "opts"');
  for (const method of ['result', 'cancel', 'resume']) await expect(app[method]({ id: 'x' })).rejects.toThrow('id: {');
  await expect(app.startNode({ concurency: 1 })).rejects.toThrow('did you mean "concurrency"?');
  await expect(app.startDistributor({ port: 'eighty' })).rejects.toThrow('port: "eighty" is not a whole number');
  expect(await app.stop()).toEqual({ unsent: [] });
});

test.each<[object, string]>([
  [{ maxAtempts: 3 }, 'did you mean "maxAttempts"?'],
  [{ redis: 'redis://host' }, 'did you mean "storage"?'],
  [{ storage: 'postgres://host/db' }, 'storage: "postgres://host/db" is not a storage'],
  [{ storage: 'redis://host/jobs' }, 'a database number'],
  [{ port: 70_000 }, 'port: 70000 is not a whole number from 0 to 65535'],
  [{ nodes: ['worker'] }, 'nodes[0]: "worker" is not an address'],
  [{ distributors: 'http://app:7411' }, 'is not an address'],
  [{ listen: 'host:99999' }, 'is not an address'],
  [{ concurrency: 0 }, 'concurrency: 0 is not a whole number'],
  [{ timeout: 'never' }, 'timeout: "never" is not a duration'],
  [{ removeDoneJobs: 'yes' }, 'removeDoneJobs: "yes" is not true or false'],
  [{ removeFailedJobs: { age: 5 } }, 'removeFailedJobs.age'],
  [{ namespace: '{a}' }, 'namespace: "{a}" is not'],
  [{ logLevel: 'loud' }, 'logLevel: "loud" is not one of'],
  [{ logger: {} }, 'logger: {} is not a logger'],
])('the settings %j are refused', (settings, message) => {
  expect(() => new JobReactor(settings)).toThrow(message);
  expect(() => new JobReactor().configure(settings)).toThrow(message);
});

test('a bad storage URL is refused without showing its password', () => {
  expect(() => new JobReactor({ storage: 'reddis://:hunter2@host' })).toThrow(/^storage: the value is not a storage/);
});

test('the library reads JR_* variables; settings win over them, and overrides over both', async () => {
  onCleanup(() => vi.unstubAllEnvs());
  vi.stubEnv('JR_CONCURRENCY', '3');
  const concurrency = async (settings = {}, overrides = {}) =>
    (await reactor(settings).startNode(overrides)).health().concurrency;
  expect(await concurrency()).toBe(3);
  expect(await concurrency({ concurrency: 4 })).toBe(4);
  expect(await concurrency({ concurrency: 4 }, { concurrency: 5 })).toBe(5);
  vi.stubEnv('JR_CONCURRENCY', 'many');
  await expect(reactor().enqueue(now)).rejects.toThrow('JR_CONCURRENCY: "many" is not a whole number');
  vi.unstubAllEnvs();
  expect(await concurrency()).toBe(100);
});

test('a setting that is undefined counts as absent, and leaves the earlier one', async () => {
  const app = reactor({ concurrency: 4 });
  app.configure({ concurrency: undefined });
  expect((await app.startNode({ concurrency: undefined })).health().concurrency).toBe(4);
});

test('a cron pattern whose H falls on a day that never comes is refused by its name', async () => {
  const app = reactor();
  const tries = await Promise.allSettled(range(12).map((n) => app.enqueue(`report-${n}`, {}, { cron: '0 0 31 H *' })));
  const refusals = tries.flatMap((each) => (each.status === 'rejected' ? [each.reason] : []));
  expect(refusals.length).toBeGreaterThan(0);
  expect(refusals.length).toBeLessThan(12);
  for (const refusal of refusals)
    expect(refusal).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringContaining('cron: "0 0 31 H *"') });
});

test('a setting that a running distributor would ignore is refused', async () => {
  const app = await startApp();
  await expect(app.startDistributor({ port: await freePort() })).rejects.toThrow('port: the distributor is running');
  expect(() => app.configure({ namespace: 'other' })).toThrow('namespace: the distributor is running');
  expect(() => app.configure({ maxPayloadBytes: 10 })).toThrow('maxPayloadBytes: the distributor is running');
  expect(() => app.configure({ queuePriorities: { mail: 1 } })).toThrow('queuePriorities: the distributor is running');
  app.configure({ concurrency: 2, maxHeldJobs: 100_000 });
  expect(await app.startDistributor({ port: app.port })).toEqual({ address: app.address, port: app.port });
});

test('a bad definition throws, naming the job and the cause', () => {
  const handler = () => {};
  const bad = (options: object) => () => job('bad', options, handler);
  expect(bad({ attempts: 3 })).toThrow(/job\(.*bad.*attempts.*did you mean "maxAttempts"/);
  expect(bad({ backoff: 'exponential' })).toThrow('is not a backoff');
  expect(bad({ args: { url: 'string' } })).toThrow('is not a schema');
  expect(bad({ onFailure: 'retry' })).toThrow('is not one of fail, pause');
  expect(bad({ defaults: { afer: 1 } })).toThrow('did you mean "after"?');
  expect(() => job('bad', {} as never)).toThrow('its handler is {}, not a function');
  expect(() => jobCallback('bad', 'label' as never)).toThrow('"label" is not a function');
  expect(() => new RetryJob({ after: 'later' })).toThrow('"later" is not a duration');
  const name = freshName();
  job(name, handler);
  expect(() => job(name, handler)).toThrow(/is defined twice: at .*options.test.ts.* and at .*options.test.ts/);
});

test('an enqueue after a failed start, or after a stop, does not fall back to memory', async () => {
  const app = reactor({ enqueueTimeout: 0.5 });
  const port = await freePort();
  const unreachable = { code: 'STORAGE_UNAVAILABLE' };
  await expect(app.startDistributor({ storage: `redis://127.0.0.1:${port}` })).rejects.toMatchObject(unreachable);
  await expect(app.enqueue(now)).rejects.toMatchObject(unreachable);
  await app.stop();
  await expect(app.enqueue(now)).rejects.toMatchObject(unreachable);

  app.configure({ storage: 'memory' });
  expect(await app.enqueue(now)).toMatchObject({ held: true });
});
