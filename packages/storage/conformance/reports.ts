// What storage does with a node's report on a job that it runs: an end, a retry, a pause, a step or progress.
import assert from 'node:assert/strict';
import type { StepRecord } from '../../core/index.ts';
import { assertFields, assertJsonEqual } from './assertions.ts';
import { ATTEMPT, ERROR, HOUR, SOON } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

const step = (label: string, state: StepRecord['state'] = 'completed'): StepRecord => ({
  label,
  index: 0,
  state,
  startedAt: 1,
  value: '"kept"',
});

/** Adds the job 'a', and returns a node that has claimed it. */
async function nodeRunningA(harness: Harness): Promise<TestNode> {
  const node = await harness.addNode();
  await harness.add('a');
  await node.claim();
  return node;
}

export const REPORTS: Checks = {
  async 'a completed job keeps its result'(harness) {
    const node = await nodeRunningA(harness);
    const { now } = await node.report('a', {
      type: 'end',
      ending: { state: 'completed', result: '7' },
    });
    assertFields(await harness.status('a'), {
      state: 'completed',
      result: '7',
      finishedAt: now,
      node: node.profile.name,
    });
  },

  async 'a failed job keeps its error and its attempt'(harness) {
    await (await nodeRunningA(harness)).fail('a');
    assertFields(await harness.status('a'), { state: 'failed', error: ERROR, failures: 1, attempts: [ATTEMPT] });
  },

  async 'a retry waits for its delay, and the next claim tells of the failure'(harness) {
    const node = await nodeRunningA(harness);
    const { now } = await node.report('a', { type: 'retry', delay: SOON, error: ERROR, attempt: ATTEMPT });
    assertFields(await harness.status('a'), { state: 'retrying', dueAt: now + SOON });
    await harness.waitForState('a', 'ready');
    assertFields((await node.exchange({ slots: 1 })).claimed[0]?.status, { failures: 1, error: ERROR });
  },

  async 'a retry with no attempt uses none'(harness) {
    await (await nodeRunningA(harness)).report('a', { type: 'retry', delay: HOUR });
    assertFields(await harness.status('a'), { state: 'scheduled', failures: undefined });
  },

  async 'the last ten failed attempts are kept'(harness) {
    const node = await nodeRunningA(harness);
    const attempts = Array.from({ length: 12 }, (_, index) => ({ ...ATTEMPT, attempt: index + 1 }));
    for (const attempt of attempts) {
      await node.report('a', { type: 'retry', delay: 0, error: ERROR, attempt });
      assert.equal(await node.claim(), 'a');
    }
    assertFields(await harness.status('a'), { failures: 12, attempts: attempts.slice(2) });
  },

  async 'a released job goes first, with no attempt used'(harness) {
    const node = await nodeRunningA(harness);
    await harness.add('b');
    await node.report('a', { type: 'release' });
    assertFields(await harness.status('a'), { state: 'ready', failures: undefined, crashes: undefined });
    assert.equal(await node.claim(), 'a b');
  },

  async 'a paused job resumes with its input, which lasts until the step that paused completes'(harness) {
    const node = await nodeRunningA(harness);
    await node.report('a', { type: 'pause', reason: 'why', step: 'gate', error: ERROR, attempt: ATTEMPT });
    assertFields(await harness.status('a'), { state: 'paused', pauseReason: 'why', pausedStep: 'gate', failures: 1 });
    assert.equal(await node.claim(), '');
    assert.equal(await harness.command('a', { type: 'resume', input: '"yes"' }), true);
    assertFields((await node.exchange({ slots: 1 })).claimed[0]?.status, {
      input: '"yes"',
      failures: undefined,
      pauseReason: undefined,
    });
    await node.report('a', { type: 'step', step: step('earlier') });
    assertFields(await harness.status('a'), { input: '"yes"' });
    await node.report('a', { type: 'step', step: step('gate') });
    assertFields(await harness.status('a'), { input: undefined, pausedStep: undefined });
  },

  async 'the latest record of each step outlives a retry'(harness) {
    const node = await nodeRunningA(harness);
    await node.report('a', { type: 'step', step: step('one', 'running') });
    await node.report('a', { type: 'step', step: step('one') });
    await node.report('a', { type: 'retry', delay: 0 });
    assertFields((await node.exchange({ slots: 1 })).claimed[0]?.status, { hasSteps: true });
    assertJsonEqual(await harness.shard.steps(harness.id('a')), { steps: [step('one')] });
    await harness.command('a', 'destroy');
    assertJsonEqual(await harness.shard.steps(harness.id('a')), { steps: [] });
  },

  async 'many steps can be read, page by page'(harness) {
    const steps = Array.from({ length: 1200 }, (_, index) => step(`s${index}`));
    await (
      await nodeRunningA(harness)
    ).exchange({ reports: steps.map((each) => ({ id: harness.id('a'), type: 'step', step: each })) });
    const labels = new Set<string>();
    let cursor: string | undefined;
    do {
      const page = await harness.shard.steps(harness.id('a'), cursor);
      for (const { label } of page.steps) labels.add(label);
      ({ cursor } = page);
    } while (cursor !== undefined);
    assert.equal(labels.size, steps.length);
  },

  async 'progress is stored'(harness) {
    await (await nodeRunningA(harness)).report('a', { type: 'progress', value: '0.5' });
    assertFields(await harness.status('a'), { state: 'running', progress: '0.5' });
  },

  async 'a report about a job that the node does not run is ignored'(harness) {
    const [owner, other] = [await nodeRunningA(harness), await harness.addNode()];
    await harness.add('b');
    for (const name of ['a', 'b', 'unknown']) {
      await other.report(name, { type: 'end', ending: { state: 'completed' } });
      await other.end(name, {}, [harness.job('child', { parent: harness.id(name) })]);
    }
    await harness.assertStates({ a: 'running', b: 'ready', unknown: 'gone', child: 'gone' });
    await owner.end('a');
    await owner.fail('a');
    await harness.assertStates({ a: 'completed' });
  },
};
