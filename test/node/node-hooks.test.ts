import { setTimeout as sleep } from 'node:timers/promises';
import { JR, onNodeStart, onNodeStop } from 'job-reactor';
import { testReactor } from 'job-reactor/testing';
import { beforeEach, expect, test } from 'vitest';
import { eachStorage, onCleanup, tempProject, until } from '../support/index.ts';
import { define, failureOf, gate, reactor } from '../support/rig.ts';

// Hooks are process-wide and cannot be removed, so these stay, and each test says what they do.
let seen: string[];
let actions: Record<string, () => unknown>;
const hook = (label: string) => async () => {
  await actions[label]?.();
  seen.push(label);
};
onNodeStart(hook('open a'));
onNodeStop(hook('close a'));
onNodeStart(hook('open b'));
onNodeStop(hook('close b'));
const WHOLE_LIFE = ['open a', 'open b', 'job', 'close b', 'close a'];

beforeEach(() => {
  seen = [];
  actions = {};
});

eachStorage((storage) => {
  test('start hooks are awaited in order before a job, and stop hooks in reverse after the last', async () => {
    actions = { 'open a': () => sleep(30), 'close b': () => sleep(30) };
    const [started, release] = [gate(), gate()];
    const name = define(async () => {
      started.open();
      await release;
      await sleep(30);
      seen.push('job');
    });
    const app = reactor({ ...storage.settings, shutdownTimeout: '10s' });
    await app.enqueue(name);
    const node = await app.startNode();
    await started;
    const stopping = node.stop();
    release.open();
    await stopping;
    await app.stop();
    expect(seen).toEqual(WHOLE_LIFE);
  });

  test('a slow start hook does not use up the wait for storage', async () => {
    actions = { 'open a': () => sleep(600) };
    const node = await reactor(storage.settings).startNode({ enqueueTimeout: '500ms' });
    expect(node.health().ready).toBe(true);
  });
});

test('a start hook that throws fails the start, and only the stop hooks before it run', async () => {
  const error = new Error('no database');
  actions = { 'open b': () => Promise.reject(error) };
  const app = reactor({ shutdownTimeout: '5s' });
  await app.enqueue(define(hook('job')));
  expect(await failureOf(app.startNode())).toBe(error);
  expect(seen).toEqual(['open a', 'close a']);
});

test('a start that fails after its hooks runs the stop hooks', async () => {
  const starting = reactor({ shutdownTimeout: '5s' }).startNode({ listen: '0.0.0.0:0' });
  await expect(starting).rejects.toThrow(/secret/);
  expect(seen).toEqual(['open a', 'open b', 'close b', 'close a']);
});

test('a stop ends a start whose hook hangs', async () => {
  const entered = gate();
  actions = { 'open a': () => new Promise(() => entered.open()) };
  const app = reactor();
  const failure = failureOf(app.startNode());
  await entered;
  await app.stop();
  expect(await failure).toMatchObject({ code: 'STOPPED' });
});

test('a stop hook that throws is logged, and one that hangs is given up at the timeout', async () => {
  actions = { 'close b': () => Promise.reject(new Error('busy')), 'close a': () => new Promise(() => {}) };
  const app = reactor({ shutdownTimeout: '300ms' });
  await (await app.startNode()).stop();
  expect(app.logs.map(({ msg }) => msg).filter((msg) => msg.includes('onNodeStop'))).toEqual([
    'an onNodeStop hook threw',
    'an onNodeStop hook did not end within the shutdown timeout',
  ]);
});

test('a hook must be a function', () => {
  expect(() => onNodeStart('connect' as never)).toThrow(/onNodeStart: "connect" is not a function/);
});

test('the test kit runs the hooks around its jobs, and waits for a slow stop hook', async () => {
  actions = { 'close b': () => sleep(300) };
  const kit = testReactor();
  await JR.enqueue(define(hook('job')));
  await kit.drain();
  await kit.stop();
  expect(seen).toEqual(WHOLE_LIFE);
});

test('in an inline test kit, a start hook may await an enqueue', async () => {
  const warmUp = define(hook('warm up'));
  actions = { 'open a': () => JR.enqueue(warmUp) };
  const kit = testReactor({ inline: true });
  onCleanup(() => kit.stop());
  await JR.enqueue(define(hook('job')));
  expect(seen).toEqual(['open a', 'open b', 'job', 'warm up']);
});

test('with jobDirectory false, a node loads no files and runs the jobs defined so far', async () => {
  const cwd = process.cwd();
  process.chdir(tempProject({ 'reactor_jobs/broken.js': 'throw new Error("loaded")' }));
  onCleanup(() => process.chdir(cwd));
  const app = reactor();
  await app.enqueue(define(hook('job')));
  await app.startNode({ jobDirectory: false });
  await until(() => seen.includes('job'));
  await expect(app.startNode()).rejects.toMatchObject({ code: 'JOB_FILE' });
});
