import { setTimeout as sleep } from 'node:timers/promises';
import { JobReactorError } from 'job-reactor';
import { expect, test } from 'vitest';
import {
  addNode,
  define,
  failureOf,
  feedbackOf,
  gate,
  range,
  reactor,
  startApp,
  startNode,
  startPair,
  untilEmpty,
  untilGone,
  untilState,
} from '../support/rig.ts';
import { eachStorage, spawnScript, startProxy, tempProject, until } from '../support/index.ts';

const echo = define(({ n }) => n);

function cycle() {
  const value: Record<string, unknown> = {};
  value.self = value;
  return value;
}

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

const unreadable = (target: object, key: string) =>
  Object.defineProperty(target, key, {
    enumerable: true,
    get() {
      throw new Error('unreadable');
    },
  });

eachStorage((storage) => {
  test('1,000 instant calls each get their own result, with nothing kept', async () => {
    const { app } = await startPair(storage);
    expect(await Promise.all(range(1000).map((n) => app.call(echo, { n })))).toEqual(range(1000));
    await untilEmpty(app);
  });

  test.each([
    ['running', {}],
    ['scheduled', { after: '1h' }],
    ['ready', { node: 'absent', strictNode: true }],
  ])('a call rejects when its %s job is destroyed', async (state, options) => {
    const hold = gate();
    const name = define(() => hold);
    const { app, monitor } = await startPair(storage);
    const failure = failureOf(app.call(name, {}, { ...options, id: 'x' }));
    await untilState(app, 'x', state);
    expect(await monitor.destroy('x')).toBe(true);
    expect(await failure).toMatchObject({ code: 'JOB_DESTROYED' });
  });

  test('the error feedback comes once, after the last attempt', async () => {
    const name = define({ maxAttempts: 3 }, (_, { attempt }) => Promise.reject(new RangeError(`attempt ${attempt}`)));
    const { app } = await startPair(storage);
    const heard: unknown[] = [];
    const onError = (args: any, error: Error) => heard.push([args.a, args.error === error, error]);
    await app.enqueue(name, { a: 1 }, {}, () => heard.push('success'), onError);
    await until(() => heard.length);
    await app.call(echo);
    expect(heard).toEqual([[1, true, new RangeError('attempt 3')]]);
  });

  test('an error keeps its class, stack, code, cause and fields', async () => {
    const name = define({ maxAttempts: 1 }, function deepInTheJob() {
      const cause = Object.assign(new Error('refused'), { code: 'ECONNREFUSED' });
      throw Object.assign(new TypeError('fetch failed', { cause }), { code: 7, status: 503 });
    });
    const { app } = await startPair(storage);
    const error = await failureOf(app.call(name));
    expect(error).toBeInstanceOf(TypeError);
    expect(error).toMatchObject({ message: 'fetch failed', code: 7, status: 503, cause: { code: 'ECONNREFUSED' } });
    expect(error.stack).toContain('deepInTheJob');
  });

  test('whatever a job throws, it ends once with its message and code, and the node lives', async () => {
    const odd: Array<[() => unknown, object]> = [
      [() => null, { message: 'null was thrown' }],
      [() => undefined, { message: 'undefined was thrown' }],
      [() => 'just text', { message: 'just text' }],
      [() => Symbol('odd'), { message: 'Symbol(odd) was thrown' }],
      [() => ({ message: 'plain', code: 'E_PLAIN' }), { message: 'plain', code: 'E_PLAIN' }],
      [() => Object.assign(new Error('loop'), { code: 'E_LOOP', data: cycle() }), { message: 'loop', code: 'E_LOOP' }],
      [() => ((error) => Object.assign(error, { cause: error }))(new Error('own cause')), { message: 'own cause' }],
      [() => Object.freeze(new Error('frozen')), { message: 'frozen' }],
      [() => new Error('half \ud83d, \0 and\ttab\n'), { message: 'half \ud83d, \0 and\ttab\n' }],
      [() => new Error('x'.repeat(2 ** 20)), { message: expect.stringMatching(/^x{1000}/) }],
      [() => Object.create(null), { message: expect.stringContaining('was thrown') }],
      [() => unreadable(new Error('bad code'), 'code'), { message: 'bad code' }],
      [() => unreadable(new Error('hidden'), 'message'), { name: 'Error' }],
      [revoked, { message: expect.stringContaining('was thrown') }],
    ];
    const runs: number[] = [];
    const name = define({ maxAttempts: 1 }, ({ n }) => {
      runs.push(n);
      throw odd[n]![0]();
    });
    const { app, monitor } = await startPair(storage);
    for (const [n, [, expected]] of odd.entries()) {
      const error = await failureOf(app.call(name, { n }, { timeout: 5 }));
      expect(error).toBeInstanceOf(Error);
      expect(error).toMatchObject(expected);
    }
    expect(runs).toEqual(range(odd.length));
    expect(await monitor.counts()).toMatchObject({ failed: odd.length, running: 0 });
  });

  test('a result that cannot be encoded completes its job once; call says what was wrong with it', async () => {
    let runs = 0;
    const name = define(() => (runs++, { found: cycle() }));
    const { app } = await startPair(storage, { removeDoneJobs: false });
    const error = await failureOf(app.call(name, {}, { id: 'x' }));
    expect(error).toBeInstanceOf(JobReactorError);
    expect(error.message).toContain('result.found.self is a cycle');
    await untilState(app, 'x', 'completed');
    expect(await feedbackOf(app, name)).toMatchObject({ kind: 'success', value: undefined });
    expect(runs).toBe(2);
  });

  test('a chain that leaves something on its args that cannot travel still sends the rest', async () => {
    const name = define((args) => void Object.assign(args, { greeting: 'hello', client: new AbortController() }));
    const { app } = await startPair(storage);
    const { kind, args } = await feedbackOf(app, name, { a: 1 });
    expect([kind, args]).toEqual(['success', { a: 1, greeting: 'hello' }]);
  });

  test('feedbacks that throw or reject are logged, and the app goes on', async () => {
    const app = `
      import { job, JR } from 'job-reactor';
      job('good', (args, ctx) => ctx.progress(1));
      job('bad', { maxAttempts: 1 }, () => { throw new Error('expected'); });
      JR.configure({ port: false });
      await JR.startNode({ concurrency: 1 });
      await JR.enqueue('good', {}, { onProgress() { throw new Error('in progress'); } }, () => { throw new Error('in success'); });
      await JR.enqueue('bad', {}, {}, undefined, async () => { throw new Error('in error'); });
      await JR.call('good');
      await JR.stop();`;
    const child = spawnScript('app.js', [], { cwd: tempProject({ 'app.js': app }), env: storage.env });
    expect(await child.exited, child.output).toEqual({ code: 0, signal: null });
    const logged = child.logs.filter(({ msg }) => msg.endsWith('feedback threw')).map(({ error }) => error.message);
    expect(logged).toEqual(['in progress', 'in success', 'in error']);
  });

  test('progress reaches onProgress in order, before the result', async () => {
    const name = define((_, ctx) => range(5).forEach((n) => ctx.progress({ n })));
    const { app } = await startPair(storage);
    const heard: unknown[] = [];
    await app.call(name, {}, { onProgress: (value) => heard.push(value) });
    expect(heard).toEqual(range(5).map((n) => ({ n })));
  });

  test('feedback arrives once, though the link was down when the job ended', async () => {
    const hold = gate();
    let runs = 0;
    const name = define(() => (runs++, hold.then(() => 'done')));
    const app = await startApp();
    const proxy = await startProxy(app.port);
    const node = await addNode(app, { ...storage.settings, name: 'worker', distributors: proxy.address });
    const heard: unknown[] = [];
    await app.enqueue(name, {}, {}, (_, result) => heard.push(result));
    await until(() => runs);
    node.host.on('job:completed', () => setImmediate(() => proxy.heal()));
    proxy.cut();
    hold.open();
    await until(() => heard.length);
    await app.call(echo);
    expect([heard, runs]).toEqual([['done'], 1]);
  });

  test('feedback comes from whichever node ends the job', async () => {
    const name = define((_, { node, signal }) =>
      node === 'worker' ? sleep(60_000, undefined, { signal }) : `by ${node}`,
    );
    const { app, node } = await startPair(storage);
    const result = app.call(name, {}, { id: 'x' });
    await untilState(app, 'x', 'running');
    await addNode(app, { ...storage.settings, name: 'other' });
    await node.stop({ timeout: '500ms' });
    expect(await result).toBe('by other');
  });

  test('JR.result waits for an unfinished job, for any number of callers', async () => {
    const hold = gate();
    const name = define(() => hold.then(() => new Date(5)));
    const { app } = await startPair(storage);
    const { id } = await app.enqueue(name);
    const results = [app.result(id), app.result(id)];
    await untilState(app, id, 'running');
    hold.open();
    expect(await Promise.all(results)).toEqual([new Date(5), new Date(5)]);
  });

  test("JR.result rejects with a failed job's error, and for an unknown id names removeDoneJobs", async () => {
    const name = define({ maxAttempts: 1 }, () => Promise.reject(new Error('broken')));
    const { app } = await startPair(storage);
    await failureOf(app.call(name, {}, { id: 'failed' }));
    await expect(app.result('failed')).rejects.toThrow('broken');
    await app.call(echo, {}, { id: 'gone' });
    const message = expect.stringMatching(/"gone".*removeDoneJobs/);
    await expect(app.result('gone')).rejects.toMatchObject({ code: 'UNKNOWN_JOB', message });
  });

  test('keep holds one job for that long after it ends', async () => {
    const { app } = await startPair(storage);
    await app.call(echo, { n: 1 }, { id: 'long', keep: '1h' });
    const before = Date.now();
    await app.call(echo, { n: 2 }, { id: 'short', keep: '300ms' });
    await untilGone(app, 'short');
    expect(Date.now() - before).toBeGreaterThanOrEqual(299);
    expect(await app.result('long')).toBe(1);
  });

  test.each(['stops', 'is killed'])('JR.result reaches the jobs of an app that %s and starts again', async (how) => {
    const hold = gate();
    const slow = define(() => hold.then(() => 'slow'));
    const first = await startApp(storage.settings);
    await addNode(first, { ...storage.settings, name: 'worker' });
    await first.stop();
    const script = `
      import { JR } from 'job-reactor';
      await JR.call('${echo}', { n: 7 }, { id: 'kept', keep: '1h' });
      await JR.enqueue('${slow}', {}, { id: 'slow' });
      ${how === 'stops' ? 'await JR.stop()' : "process.kill(process.pid, 'SIGKILL')"};`;
    const env = { ...storage.env, JR_PORT: String(first.port) };
    await spawnScript('app.js', [], { cwd: tempProject({ 'app.js': script }), env }).exited;

    const app = reactor({ ...storage.settings, port: first.port });
    const result = app.result('slow');
    expect(await app.result('kept')).toBe(7);
    hold.open();
    expect(await result).toBe('slow');
  });

  test('JR.result works in an app that did not enqueue the job', async () => {
    const hold = gate();
    const name = define(() => hold.then(() => 'shared'));
    const [one, other] = [await startApp(storage.settings), await startApp(storage.settings)];
    await startNode({ ...storage.settings, distributors: [one.address, other.address] });
    await until(() => one.nodes().length && other.nodes().length);
    const { id } = await one.enqueue(name, {}, { keep: '1m' });
    const result = other.result(id);
    await untilState(other, id, 'running');
    hold.open();
    expect(await result).toBe('shared');
  });

  test('stop rejects the calls that still wait, and their jobs go on', async () => {
    const hold = gate();
    let finished = false;
    const name = define(() => hold.then(() => (finished = true)));
    const { app } = await startPair(storage);
    const failure = failureOf(app.call(name, {}, { id: 'x' }));
    await untilState(app, 'x', 'running');
    expect(await app.stop()).toEqual({ unsent: [] });
    expect(await failure).toMatchObject({ code: 'STOPPED' });
    hold.open();
    await until(() => finished);
  });

  test('stop lets a node in the same process finish its job, and delivers the result', async () => {
    const [started, hold] = [gate(), gate()];
    const name = define(() => (started.open(), hold.then(() => 'finished')));
    const app = reactor({ ...storage.settings, shutdownTimeout: '20s' });
    await app.startNode();
    const result = app.call(name);
    await started;
    const stopped = app.stop();
    hold.open();
    expect(await result).toBe('finished');
    await stopped;
  });
});
