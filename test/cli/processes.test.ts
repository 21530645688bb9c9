import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import getPort from 'get-port';
import { JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { expectRefusal, startApp } from './support.ts';
import { eachStorage, freePort, onCleanup, spawnJrNode, until } from '../support/index.ts';

const CLEAN = { code: 0, signal: null };

async function supervise(count, args, options) {
  const supervisor = spawnJrNode(['--name', 'w', '-n', String(count), ...args], options);
  await until(() => supervisor.logs.filter(({ msg }) => msg === 'node started').length === count);
  return supervisor;
}

const on = (node) => ({ node, strictNode: true });

eachStorage((storage) => {
  test('each process has its own name, all answer to the shared one, and one that dies is replaced', async () => {
    const { app, options } = await startApp(storage.settings);
    const supervisor = await supervise(2, ['--pid-file', 'w.pid'], options);
    expect(readFileSync(join(options.cwd, 'w.pid'), 'utf8')).toBe(`${supervisor.pid}\n`);
    const [one, two] = [await app.call('where', {}, on('w.1')), await app.call('where', {}, on('w.2'))];
    expect([one.node, two.node]).toEqual(['w.1', 'w.2']);
    expect([one, two]).toContainEqual(await app.call('where', {}, on('w')));

    process.kill(two.pid, 'SIGKILL');
    expect(await supervisor.waitForLog(/restarting/)).toMatchObject({ node: 'w.2', cause: 'SIGKILL' });
    const again = await app.call('where', {}, on('w.2'));
    expect([one.pid, two.pid]).not.toContain(again.pid);
    expect(await app.call('where', {}, on('w.1'))).toEqual(one);
    expect(await supervisor.stop()).toEqual(CLEAN);
  });

  test('with --drain it exits once all have drained', async () => {
    const { app, options } = await startApp(storage.settings);
    for (let n = 0; n < 20; n++) await app.enqueue('sleep', { ms: 5 });
    const supervisor = spawnJrNode(['-n', '2', '--drain', '--concurrency', '2'], options);
    expect(await supervisor.exited).toEqual(CLEAN);
    expect(supervisor.logs.filter(({ msg }) => msg === 'sleeping')).toHaveLength(20);
  });
});

async function busy(job, args, flags: string[] = []) {
  const { app, options } = await startApp();
  const supervisor = await supervise(2, flags, options);
  const result = app.call(job, args, on('w.1'));
  result.catch(() => {});
  await supervisor.waitForLog(/sleeping|spinning/);
  return { supervisor, result };
}

// `exited` waits for the pipes that the children share, so it also shows that none of them is left.

test('a Ctrl-C to the process group counts as one signal', async () => {
  const { supervisor, result } = await busy('sleep', { ms: 600 });
  process.kill(-supervisor.pid, 'SIGINT');
  expect(await result).toBe('w.1');
  expect(await supervisor.exited).toEqual(CLEAN);
  expect(supervisor.stdout).not.toContain('restarting');
});

test('a second signal ends them all at once', async () => {
  const { supervisor } = await busy('sleep', { ms: 600_000 }, ['--shutdown-timeout', '1h']);
  supervisor.signal('SIGTERM');
  await supervisor.waitForLog(/^stopping/);
  expect(await supervisor.stop()).toEqual({ code: 143, signal: null });
});

test('when the supervisor is killed, its children finish their jobs and end', async () => {
  const { supervisor, result } = await busy('sleep', { ms: 400 });
  supervisor.signal('SIGKILL');
  expect(await result).toBe('w.1');
  await supervisor.exited;
  expect(await supervisor.waitForLog(/^stopping/)).toMatchObject({ reason: 'its supervisor has gone' });
});

test('a child whose event loop is blocked is killed after the deadline', async () => {
  const { supervisor } = await busy('spin', {}, ['--shutdown-timeout', '200ms']);
  supervisor.signal('SIGTERM');
  await expectRefusal(supervisor, 1, /w\.1 had to be killed/);
});

test('a signal during the start stops it cleanly', async () => {
  const { options } = await startApp();
  const supervisor = spawnJrNode(['-n', '2'], options);
  await supervisor.waitForLog('supervisor started');
  expect(await supervisor.stop()).toEqual(CLEAN);
});

test('a broken job file is reported once, and nothing is restarted', async () => {
  const { options } = await startApp({}, { 'reactor_jobs/broken.js': 'job(' });
  const supervisor = spawnJrNode(['-n', '3'], options);
  await expectRefusal(supervisor, 1, /broken\.js/);
  expect(supervisor.stdout).not.toContain('restarting');
});

test('restarts that fail back off, and go on until one works', async () => {
  const { app, options } = await startApp();
  const supervisor = await supervise(1, [], options);
  const { pid } = await app.call('where', {});
  const broken = join(options.cwd, 'reactor_jobs/half-copied.js');
  writeFileSync(broken, 'job(');
  process.kill(pid, 'SIGKILL');
  const restarts = () => supervisor.logs.filter(({ msg }) => msg.includes('restarting'));
  await until(() => restarts().length >= 3);
  rmSync(broken);
  expect(restarts().slice(0, 3)).toMatchObject([
    { delayMs: 250, cause: 'SIGKILL' },
    { delayMs: 500, cause: expect.stringContaining('half-copied.js') },
    { delayMs: 1000 },
  ]);
  expect(await app.call('where', {})).toMatchObject({ node: 'w.1' });
});

test('with --listen, each process takes the next port', async () => {
  const { options } = await startApp();
  const port = await until(async () => {
    const first = await freePort();
    return (await getPort({ host: '127.0.0.1', port: first + 1 })) === first + 1 && first;
  });
  await supervise(2, ['--listen', `127.0.0.1:${port}`], options);
  const app = new JobReactor({ port: false, nodes: [`127.0.0.1:${port + 1}`], logLevel: 'silent' });
  onCleanup(() => app.stop());
  expect(await app.call('where', {})).toMatchObject({ node: 'w.2' });
});
