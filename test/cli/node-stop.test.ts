import { describe, expect, test } from 'vitest';
import { MARKUP, RAW_CONTROL, startApp } from './support.ts';
import { eachStorage, freePort, spawnJrNode, startJrNode, startRedis, until } from '../support/index.ts';

const CLEAN = { code: 0, signal: null };
/** Makes a process take its pipes for a terminal. */
const AS_TERMINAL = '--import=data:text/javascript,process.stdout.isTTY=true';

eachStorage((storage) => {
  test.each(['SIGTERM', 'SIGINT'] as const)('%s lets a running job finish', async (signal) => {
    const { app, options } = await startApp(storage.settings);
    const node = await startJrNode(['--name', 'only'], options);
    const result = app.call('sleep', { ms: 400 });
    await node.waitForLog('sleeping');
    node.signal(signal);
    expect(await result).toBe('only');
    expect(await node.exited).toEqual(CLEAN);
  });

  test('a job that outlasts the deadline goes to another node, with no attempt used', async () => {
    const { app, options } = await startApp(storage.settings);
    const node = await startJrNode(['--shutdown-timeout', '500ms'], options);
    const { id } = await app.enqueue('sleep', { ms: 600_000, deaf: true });
    await node.waitForLog('sleeping');
    const next = await startJrNode(['--name', 'next'], options);
    expect(await node.stop()).toEqual(CLEAN);
    await next.waitForLog('sleeping');
    expect(await app.monitor().load(id)).toMatchObject({ state: 'running', node: 'next', attempt: 1, crashes: 0 });
  });

  test('--drain runs what is ready and exits', async () => {
    const { app, options } = await startApp(storage.settings);
    let done = 0;
    for (let n = 0; n < 30; n++) await app.enqueue('sleep', { ms: 5 }, {}, () => done++);
    await app.enqueue('echo', {}, { after: '1h' });
    const node = spawnJrNode(['--drain', '--concurrency', '4'], options);
    expect(await node.exited).toEqual(CLEAN);
    expect(node.logs.filter(({ msg }) => msg === 'sleeping')).toHaveLength(30);
    await node.waitForLog(/^drained/);
    await until(() => done === 30);
    expect(await app.monitor().counts()).toMatchObject({ ready: 0, running: 0, scheduled: 1 });
  });
});

test('--drain is not misled by an app that answers only after the jobs that it sent have ended', async () => {
  const { app, options } = await startApp();
  for (let n = 0; n < 30; n++) await app.enqueue('sleep', { ms: 1 });
  let draining = true;
  const dawdle = () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
    if (draining) setImmediate(dawdle);
  };
  const node = spawnJrNode(['--drain', '--concurrency', '4'], options);
  dawdle();
  expect(await node.exited.finally(() => (draining = false))).toEqual(CLEAN);
  expect(node.logs.filter(({ msg }) => msg === 'sleeping')).toHaveLength(30);
});

async function busyNode(job, args, flags: string[] = [], env = {}) {
  const { app, options } = await startApp();
  const node = await startJrNode(flags, { ...options, env: { ...options.env, ...env } });
  await app.enqueue(job, args);
  await node.waitForLog(/sleeping|spinning/);
  return node;
}

describe('signals', () => {
  test('a second one ends the process at once', async () => {
    const node = await busyNode('sleep', { ms: 600_000 }, ['--shutdown-timeout', '1h']);
    node.signal('SIGTERM');
    await node.waitForLog(/^stopping/);
    expect(await node.stop()).toEqual({ code: 143, signal: null });
  });

  test('the copy of a Ctrl-C that npx passes on is not a second one', async () => {
    const node = await busyNode('sleep', { ms: 800 }, [], { npm_lifecycle_script: '"jr-node"' });
    node.signal('SIGINT');
    await node.waitForLog(/^stopping/);
    node.signal('SIGINT');
    expect(await node.exited).toEqual(CLEAN);
  });

  test('a handler that blocks the event loop during the stop cannot keep the process', async () => {
    const node = await busyNode('spin', { onAbort: true }, ['--shutdown-timeout', '1s']);
    expect(await node.stop()).toEqual({ code: null, signal: 'SIGKILL' });
  });
});

describe('without Redis', () => {
  test.each(['stop', 'freeze'] as const)('after a %s, the process still ends by its deadline', async (fault) => {
    const redis = await startRedis();
    const { app, options } = await startApp({ storage: redis.url });
    const node = await startJrNode(['--shutdown-timeout', '1s'], options);
    await app.enqueue('sleep', { ms: 600_000 });
    await node.waitForLog('sleeping');
    await redis[fault]();
    // One that overran would be ended by SIGKILL.
    expect(await node.stop()).toEqual(CLEAN);
    redis.thaw();
  });

  test('a node that is waiting for it at start stops on a signal', async () => {
    const { options } = await startApp();
    const port = await freePort();
    const node = spawnJrNode(['--storage', `redis://127.0.0.1:${port}`, '--shutdown-timeout', '1h'], options);
    await node.waitForOutput(`127.0.0.1:${port}`);
    expect(await node.stop()).toEqual(CLEAN);
  });
});

describe('stray errors', () => {
  const files = {
    'reactor_jobs/stray.js': `
      import { job } from 'job-reactor';
      job('reject', (args) => void Promise.reject(new Error(args.text)));
      job('throw', (args) => void setTimeout(() => { throw args.text ? new Error(args.text) : null; }));
      job('log', (args, ctx) => ctx.log.warn({ [args.text]: args.text }, args.text));`,
  };

  test('are logged, and the node and its other jobs live', async () => {
    const { app, options } = await startApp({}, files);
    const node = await startJrNode(['--name', 'only'], options);
    const neighbour = app.call('sleep', { ms: 500 });
    await app.call('reject', { text: 'left behind' });
    await app.call('throw', { text: 'from a timer' });
    await app.call('throw', {});
    expect((await node.waitForLog(/^unhandled rejection/)).err.message).toBe('left behind');
    expect((await node.waitForLog(/^uncaught exception/)).err.stack).toMatch(/from a timer.*stray\.js/s);
    expect(await neighbour).toBe('only');
    expect(await app.call('where', {})).toEqual({ node: 'only', pid: node.pid });
  });

  test.each([
    ['as JSON', {}],
    ['on a terminal', { NODE_OPTIONS: AS_TERMINAL, NO_COLOR: '1' }],
  ])('logs show markup as text %s', async (_, env) => {
    const { app, options } = await startApp({}, files);
    const node = spawnJrNode(['--name', MARKUP], { ...options, env: { ...options.env, ...env } });
    await app.call('reject', { text: MARKUP });
    await app.call('log', { text: MARKUP });
    await app.call('fail', { message: MARKUP }, { queue: MARKUP }).catch(() => {});
    await node.stop();
    expect(node.stdout).toMatch(/unhandled rejection.*\\u001b\]0;owned/s);
    expect(node.output).not.toMatch(RAW_CONTROL);
  });

  test('on a terminal, an error is a line of words and its stack', async () => {
    const { app, options } = await startApp();
    const node = spawnJrNode([], { ...options, env: { ...options.env, NODE_OPTIONS: AS_TERMINAL } });
    await app.call('fail', { message: 'card declined' }).catch(() => {});
    await node.waitForOutput(/^\[[\d:]+\] ERROR: job failed .*\n +error: FatalError: card declined\n +at .*jobs\.js/m);
  });

  test('a log reader that goes away does not end the node', async () => {
    const { app, options } = await startApp({}, files);
    const node = await startJrNode([], options);
    node.child.stdout!.destroy();
    for (let n = 0; n < 3; n++) await app.call('log', { text: 'unread' });
    expect(await app.call('where', {})).toMatchObject({ pid: node.pid });
    expect(await node.stop()).toEqual(CLEAN);
  });
});
