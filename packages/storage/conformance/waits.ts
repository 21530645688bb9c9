// The feature `waits`: jobs that are set aside until a time or a message, and the messages that storage keeps.
import assert from 'node:assert/strict';
import type { JobSpec, StepRecord } from '../../core/index.ts';
import type { Reply, Wait } from '../contract.ts';
import { asCommand, MAX_UNREAD } from '../rules.ts';
import { assertFields, assertJsonEqual } from './assertions.ts';
import { child } from './families.ts';
import { ATTEMPT, ERROR, HOUR, SOON, withLimits } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import { declared } from './schedules.ts';
import type { TestNode } from './test-node.ts';

const STEP: StepRecord = { label: 's', index: 0, state: 'completed', startedAt: 1 };

/** Sends a message to the job `a`. */
async function send(harness: Harness, label: string, value = '1', key?: string): Promise<boolean> {
  const command = asCommand({ type: 'send', id: harness.id('a'), label, value, key });
  return (await harness.exchange({ commands: [command] })).answers[0]!;
}

function setAside(node: TestNode, wait: Partial<Wait>, name = 'a'): Promise<Reply> {
  return node.report(name, { type: 'retry', delay: 0, wait: { labels: [], seen: 0, attemptStart: 7, ...wait } });
}

async function recordsOf(harness: Harness): Promise<StepRecord[]> {
  const records = new Map<string, StepRecord>();
  let cursor: string | undefined;
  do {
    const page = await harness.shard.steps(harness.id('a'), cursor);
    for (const record of page.steps) records.set(record.label, record);
    cursor = page.cursor;
  } while (cursor !== undefined);
  return [...records.values()].toSorted((a, b) => a.index - b.index);
}

/** A node that runs the job `a`. */
async function running(harness: Harness, spec?: Partial<JobSpec>): Promise<TestNode> {
  const node = await harness.addNode();
  await harness.add('a', spec);
  await node.claim();
  return node;
}

const inAnHour = async (harness: Harness): Promise<number> => (await harness.exchange()).now + HOUR;

export const WAITS: Checks = {
  async 'a sleeping job is scheduled, uses no attempt, and is woken by runNow but not by a message'(harness) {
    const node = await running(harness);
    const until = await inAnHour(harness);
    await setAside(node, { until });
    await send(harness, 'm');
    assertFields(await harness.status('a'), { state: 'scheduled', dueAt: until, waitsFor: [], failures: undefined });
    await harness.command('a', 'runNow');
    const [job] = (await node.exchange({ slots: 1 })).claimed;
    assertFields(job?.status, { sleptUntil: until, attemptStart: 7, waitsFor: undefined });
    await node.report('a', { type: 'step', step: STEP });
    assertFields(await harness.status('a'), { sleptUntil: undefined });
  },

  async 'a waiting job is woken only by a message with one of its labels'(harness) {
    const node = await running(harness);
    await setAside(node, { labels: ['x', 'y'] });
    await send(harness, 'other');
    assert.equal(await harness.command('a', 'runNow'), false);
    assertFields(await harness.status('a'), { state: 'waiting', waitsFor: ['x', 'y'] });
    await send(harness, 'y');
    const [job] = (await node.exchange({ slots: 1 })).claimed;
    assertFields(job?.status, { messages: 2, hasSteps: true });
  },

  async 'a wait ends at its time, and the time of one that has ended wakes nothing'(harness) {
    const node = await running(harness);
    await setAside(node, { labels: ['m'], until: (await harness.exchange()).now + SOON });
    await harness.waitForState('a', 'ready');
    await node.claim();
    await setAside(node, { labels: ['m'], until: (await harness.exchange()).now + SOON });
    await send(harness, 'm');
    await node.claim();
    await setAside(node, { labels: ['m'], seen: 1 });
    await harness.add('later', { delay: 2 * SOON });
    await harness.waitForState('later', 'ready');
    await harness.assertStates({ a: 'waiting' });
  },

  async 'a message to a running job is told to its node, and keeps the job from being set aside unawares'(harness) {
    const node = await running(harness);
    await send(harness, 'm');
    assertJsonEqual((await node.exchange()).messaged, [harness.id('a')]);
    assert.ok(!(await node.exchange()).messaged?.length);
    await setAside(node, { labels: ['m'], seen: 0 });
    await harness.assertStates({ a: 'ready' });
  },

  async 'messages are kept in order from before the start, once for each key, until a step reads them'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { delay: HOUR });
    for (const [value, key] of [['1', 'k'], ['2'], ['3', 'k']]) assert.ok(await send(harness, 'm', value, key));
    await harness.command('a', 'runNow');
    await node.claim();
    const [first] = await recordsOf(harness);
    assertFields(first, { message: 'm', index: 1, state: 'running', value: '1' });
    await node.report('a', { type: 'step', step: STEP, reads: first!.label });
    await send(harness, 'm', '4', 'k');
    const states = (await recordsOf(harness)).map(({ state, value }) => [state, value]);
    assertJsonEqual(states, [
      ['completed', null],
      ['completed', null],
      ['running', '2'],
    ]);
    assertFields(await harness.status('a'), { messages: 2, unread: 1, unreadBytes: 1 });
  },

  async 'a job that is absent, finished or full takes no message'(harness) {
    assert.equal(await send(harness, 'm'), false);
    await harness.add('a');
    const command = asCommand({ type: 'send', id: harness.id('a'), label: 'm', value: '1' });
    const { answers } = await harness.exchange({ commands: Array.from({ length: MAX_UNREAD + 1 }, () => command) });
    assert.equal(answers.indexOf(false), MAX_UNREAD);
    await harness.command('a', 'destroy');
    await harness.add('a', { ownId: true });
    await harness.command('a', 'cancel');
    assert.equal(await send(harness, 'm'), false);
    assertJsonEqual(await recordsOf(harness), []);
  },

  async 'the messages of a job go when it does'(harness) {
    harness.retention = { completed: true };
    const node = await harness.addNode();
    await harness.add('a');
    const [job] = (await node.exchange({ slots: 1 })).claimed;
    await send(harness, 'm');
    await node.report('a', { type: 'end', job, ending: { state: 'completed' } });
    assertJsonEqual(await recordsOf(harness), []);
  },

  async 'a job that is set aside gives up its permit, but keeps its turn in an ordered group'(harness) {
    const node = await harness.addNode(withLimits({ concurrency: 1 }));
    await harness.add('a b', { group: 'g' });
    await harness.add('c d');
    await node.claim();
    await setAside(node, { labels: ['m'] });
    await setAside(node, { labels: ['m'] }, 'c');
    assert.equal(await node.claim(), 'd');
    await send(harness, 'm');
    assert.equal(await node.claim(), 'a');
  },

  async 'the start of an attempt is kept through a hand-back, and not past a retry or a retry by hand'(harness) {
    const node = await running(harness);
    await setAside(node, { until: 1 });
    await node.claim();
    await node.report('a', { type: 'release' });
    assertFields(await harness.status('a'), { attemptStart: 7 });
    await node.claim();
    await node.report('a', { type: 'retry', delay: 0, attempt: ATTEMPT, error: ERROR });
    assertFields(await harness.status('a'), { attemptStart: undefined });
    await node.claim();
    await setAside(node, { labels: ['m'] });
    await harness.command('a', 'cancel');
    await harness.command('a', 'retry');
    assertFields(await harness.status('a'), { state: 'ready', attemptStart: undefined, waitsFor: undefined });
  },

  async 'the end of a child does not wake a parent that waits for a message'(harness) {
    const node = await running(harness);
    await node.report('a', { type: 'step', step: STEP, spawns: [child(harness, 'c', 'a')] });
    await setAside(node, { labels: ['m'] });
    await node.claim();
    await node.end('c');
    await harness.assertStates({ a: 'waiting', c: 'completed' });
  },

  async 'a recurring job keeps its wait through a new declaration, and unread messages for its next run'(harness) {
    const node = await running(harness, declared('1'));
    await node.report('a', { type: 'step', step: STEP });
    await setAside(node, { labels: ['m'] });
    await harness.add('a', declared('2'));
    await harness.assertStates({ a: 'waiting' });
    await send(harness, 'm');
    await node.claim();
    await node.end('a', { next: await inAnHour(harness) });
    assertJsonEqual(
      (await recordsOf(harness)).map(({ message }) => message),
      ['m'],
    );
    assertFields(await harness.status('a'), { hasSteps: true, messages: 1, unread: 1, attemptStart: undefined });
  },
};
