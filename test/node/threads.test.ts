import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { define, deploy, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, freePort, startJrNode, tempProject, until } from '../support/index.ts';

const JOBS = `
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, threadId } from 'node:worker_threads';
import { FatalError, job, jobCallback, jobErrback, PauseJob, RetryJob } from 'job-reactor';
import { z } from 'zod';

enum Place { Main = 'main', Thread = 'thread' }
const place: Place = isMainThread ? Place.Main : Place.Thread;
const nap = (ms: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const defer = { defer: true, maxAttempts: 1 };

const plain = job('plain', () => place);
job('enqueues', defer, () => plain.call());
job('where', { ...defer, args: z.object({ n: z.string().transform(Number) }) }, ({ n }) => ({ place, n, big: 1n }));
jobCallback('where', (args: any, ctx: any) => { args.callback = [place, ctx.result.n]; });

job('context', { ...defer, maxAttempts: 2, backoff: 0 }, async (_, ctx) => {
  const step = await ctx.step('once', () => \`attempt \${ctx.attempt}\`);
  if (ctx.attempt === 1) throw new Error('once more');
  ctx.progress({ at: new Date(5) });
  ctx.log.info({ rows: 3 }, 'from a thread');
  const { id: other } = await ctx.enqueue('plain', {}, { keep: '1h' });
  const { id: child } = ctx.spawn('plain', {}, { keep: '1h' });
  const { id, name, attempt, node, enqueuedAt } = ctx;
  return { id, name, attempt, node, enqueuedAt, step, other, child, needs: ctx.needs.map(({ result }) => result) };
});

job('verdicts', { ...defer, maxAttempts: 5, backoff: 0 }, (_, ctx) => {
  if (!existsSync('retried')) { writeFileSync('retried', ''); throw new RetryJob({ after: 0 }); }
  if (!ctx.input) throw new PauseJob('approve');
  throw new FatalError(\`\${ctx.input} on attempt \${ctx.attempt}\`);
});
job('throws', defer, () => { throw Object.assign(new RangeError('too big'), { code: 'E_BIG' }); });
jobErrback('throws', (args: any) => { args.errback = args.error.code; });

// Blocks its thread until a file appears, and writes a count for as long as it lives.
job('spin', defer, ({ file, until }: any) => {
  for (let turn = 1; !until || !existsSync(until); turn++) { writeFileSync(file, String(turn)); nap(5); }
  return threadId;
});
job('heeds', defer, async (_, { signal, progress }) => {
  progress('started');
  await once(signal, 'abort');
  writeFileSync('reason', signal.reason.code);
});
job('exits', defer, () => process.exit(3));
job('crashes', defer, () => { setTimeout(() => { throw new Error('from a timer'); }); return sleep(60_000); });
job('litters', defer, () => {
  const timer = setInterval(() => {
    if (!existsSync('next')) return;
    clearInterval(timer);
    writeFileSync('thrown', '');
    throw new Error('left behind');
  }, 5);
  void Promise.reject(new Error('also left behind'));
});
job('follows', defer, async () => {
  writeFileSync('next', '');
  while (!existsSync('thrown')) await sleep(5);
  return 'unharmed';
});
`;

eachStorage((storage) => {
  async function start(threads: number) {
    const config = JSON.stringify({ ...storage.settings, threads, shutdownTimeout: 2 });
    const cwd = tempProject({ 'reactor_jobs/jobs.ts': JOBS, 'jr.config.json': config });
    const site = await deploy(storage, { nodes: 0 });
    const flags = ['--name', 'worker', '--distributor', `127.0.0.1:${site.ports[0]}`];
    const node = await startJrNode(flags, { cwd, env: { JR_PORT: `${await freePort()}` } });
    const read = (file: string) => readFileSync(join(cwd, file), 'utf8');
    const has = (file: string) => existsSync(join(cwd, file));
    const touch = (file: string) => writeFileSync(join(cwd, file), '');
    const stopsGrowing = (file: string) => until(async () => read(file) === (await sleep(200).then(() => read(file))));
    return { site, app: site.app, node, read, has, touch, stopsGrowing };
  }

  test('a TypeScript chain runs on a thread, with the same context, verdicts and errors', async () => {
    const { site, app, node } = await start(1);
    const heard = await new Promise((resolve, reject) =>
      app.enqueue('where', { n: '7' }, {}, (...all) => resolve(all), reject).catch(reject),
    );
    expect(heard).toEqual([
      { n: 7, callback: ['thread', 7] },
      { place: 'thread', n: 7, big: 1n },
    ]);
    expect(await app.call('plain')).toBe('main');
    expect(await app.call('plain', {}, { defer: true })).toBe('thread');
    expect(await app.call('where', { n: '1' }, { defer: false })).toMatchObject({ place: 'main' });

    const progress: unknown[] = [];
    const flow = app.flow();
    const needs = flow.add('plain');
    const { id } = flow.add('context', {}, { needs, keep: '1h', onProgress: (value) => progress.push(value) });
    await flow.enqueue();
    const seen = await app.result(id);
    expect(seen).toMatchObject({ id, name: 'context', attempt: 2, node: 'worker', step: 'attempt 1', needs: ['main'] });
    expect(seen.enqueuedAt).toBeInstanceOf(Date);
    expect([await app.result(seen.other), await app.result(seen.child)]).toEqual(['main', 'main']);
    expect(progress).toEqual([{ at: new Date(5) }]);
    expect(await node.waitForLog('from a thread')).toMatchObject({ rows: 3, job: 'context', id });

    const verdicts = rejection(app.call('verdicts', {}, { id: 'verdicts' }));
    await site.reaches('verdicts', 'paused');
    await app.resume('verdicts', 'refused');
    expect(await verdicts).toMatchObject({ code: 'FATAL', message: 'refused on attempt 1' });

    const failed = await new Promise((resolve) => void app.enqueue('throws', {}, {}, resolve, resolve));
    expect(failed).toMatchObject({
      errback: 'E_BIG',
      error: { name: 'RangeError', message: 'too big', stack: expect.stringContaining('jobs.ts') },
    });
  });

  test('two blocking jobs run side by side while the node answers, and a dying thread fails only its job', async () => {
    const { app, has, touch } = await start(2);
    const survivor = app.call('spin', { file: 'a', until: 'stop a' });
    const other = app.call('spin', { file: 'b', until: 'stop b' });
    await until(() => has('a') && has('b'));
    expect(await app.call('plain')).toBe('main');
    touch('stop b');
    const otherThread = await other;

    expect(await rejection(app.call('exits'))).toMatchObject({ code: 'THREAD_DIED' });
    expect(await rejection(app.call('crashes'))).toMatchObject({ message: expect.stringContaining('from a timer') });
    touch('stop a');
    expect(await survivor).not.toBe(otherThread);
  });

  test('a timeout or a cancel ends a blocked thread, and a handler that listens hears why', async () => {
    const { app, read, has, stopsGrowing } = await start(1);
    const timedOut = await rejection(app.call('spin', { file: 'a' }, { timeout: '200ms' }));
    expect(timedOut).toMatchObject({ code: 'JOB_TIMEOUT' });
    await stopsGrowing('a');

    const { id } = await app.enqueue('spin', { file: 'b' });
    await until(() => has('b'));
    await app.cancel(id);
    await stopsGrowing('b');

    const controller = new AbortController();
    await rejection(app.call('heeds', {}, { signal: controller.signal, onProgress: () => controller.abort() }));
    expect(await until(() => read('reason'))).toBe('JOB_CANCELLED');
  });

  test('a job that waits for a thread does not time out, and never starts once it is cancelled', async () => {
    const { site, app, has, touch } = await start(1);
    const first = app.call('spin', { file: 'first', until: 'go' });
    await until(() => has('first'));
    const doomed = await app.enqueueMany(upTo(3).map(() => ({ name: 'spin', args: { file: 'doomed' } })));
    const patient = app.call('where', { n: '1' }, { timeout: '500ms' });
    await site.reaches(doomed[2]!.id, 'running');
    await sleep(600);
    await Promise.all(doomed.map(({ id }) => app.cancel(id)));
    await app.call('plain');
    touch('go');
    await first;

    expect(await patient).toMatchObject({ place: 'thread' });
    expect(has('doomed')).toBe(false);
  });

  test('what a finished job left behind on a thread is logged, and does not fail the next job there', async () => {
    const { app, node } = await start(1);
    await app.call('litters');

    expect(await app.call('follows')).toBe('unharmed');
    await node.waitForOutput(/"left behind/);
    await node.waitForOutput('also left behind');
  });

  test('a blocked thread does not keep a stopping node, and its job is handed back', async () => {
    const { site, app, node, has } = await start(1);
    const { id } = await app.enqueue('spin', { file: 'a' });
    await until(() => has('a'));

    expect(await node.stop()).toMatchObject({ code: 0 });
    await site.reaches(id, 'ready');
    expect(await app.monitor().load(id)).toMatchObject({ attempts: [], crashes: 0 });
  });

  // On memory, only ctx.enqueue reaches other nodes.
  if (storage.kind === 'redis')
    test("JR on a thread enqueues on its node's storage", async () => {
      const { app } = await start(1);

      expect(await app.call('enqueues', {}, { timeout: '40s' })).toBe('main');
    });

  test('a deferred job that no job file defines fails at once, saying so', async () => {
    const name = define({ defer: true });
    const { app } = await deploy(storage);

    await expect(app.call(name)).rejects.toThrow('define it in a file of the job directory');
  });
});
