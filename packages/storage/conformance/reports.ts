import assert from 'node:assert/strict';
import type { StepRecord } from '../../core/index.ts';
import { ATTEMPT, type Checks, ERROR, has, HOUR, type Rig, same, SOON, type TestNode } from './rig.ts';

const step = (label: string, state: StepRecord['state'] = 'completed'): StepRecord => ({
  label,
  index: 0,
  state,
  startedAt: 1,
  value: '"kept"',
});

async function running(rig: Rig): Promise<TestNode> {
  const node = await rig.node();
  await rig.add('a');
  await node.claim();
  return node;
}

export const REPORTS: Checks = {
  async 'a completed job keeps its result'(rig) {
    const node = await running(rig);
    const { now } = await node.report('a', {
      type: 'end',

      ending: { state: 'completed', result: '7' },
    });
    has(await rig.status('a'), { state: 'completed', result: '7', finishedAt: now, node: node.profile.name });
  },

  async 'a failed job keeps its error and its attempt'(rig) {
    await (await running(rig)).fail('a');
    has(await rig.status('a'), { state: 'failed', error: ERROR, failures: 1, attempts: [ATTEMPT] });
  },

  async 'a retry waits for its delay, and the next claim tells of the failure'(rig) {
    const node = await running(rig);
    const { now } = await node.report('a', { type: 'retry', delay: SOON, error: ERROR, attempt: ATTEMPT });
    has(await rig.status('a'), { state: 'retrying', dueAt: now + SOON });
    await rig.reach('a', 'ready');
    has((await node.visit({ slots: 1 })).claimed[0]?.status, { failures: 1, error: ERROR });
  },

  async 'a retry with no attempt uses none'(rig) {
    await (await running(rig)).report('a', { type: 'retry', delay: HOUR });
    has(await rig.status('a'), { state: 'scheduled', failures: undefined });
  },

  async 'the last ten failed attempts are kept'(rig) {
    const node = await running(rig);
    const attempts = Array.from({ length: 12 }, (_, index) => ({ ...ATTEMPT, attempt: index + 1 }));
    for (const attempt of attempts) {
      await node.report('a', { type: 'retry', delay: 0, error: ERROR, attempt });
      assert.equal(await node.claim(), 'a');
    }
    has(await rig.status('a'), { failures: 12, attempts: attempts.slice(2) });
  },

  async 'a released job goes first, with no attempt used'(rig) {
    const node = await running(rig);
    await rig.add('b');
    await node.report('a', { type: 'release' });
    has(await rig.status('a'), { state: 'ready', failures: undefined, crashes: undefined });
    assert.equal(await node.claim(), 'a b');
  },

  async 'a paused job resumes with its input, which lasts until the step that paused completes'(rig) {
    const node = await running(rig);
    await node.report('a', { type: 'pause', reason: 'why', step: 'gate', error: ERROR, attempt: ATTEMPT });
    has(await rig.status('a'), { state: 'paused', pauseReason: 'why', pausedStep: 'gate', failures: 1 });
    assert.equal(await node.claim(), '');
    assert.equal(await rig.command('a', { type: 'resume', input: '"yes"' }), true);
    has((await node.visit({ slots: 1 })).claimed[0]?.status, {
      input: '"yes"',
      failures: undefined,
      pauseReason: undefined,
    });
    await node.report('a', { type: 'step', step: step('earlier') });
    has(await rig.status('a'), { input: '"yes"' });
    await node.report('a', { type: 'step', step: step('gate') });
    has(await rig.status('a'), { input: undefined, pausedStep: undefined });
  },

  async 'the latest record of each step outlives a retry'(rig) {
    const node = await running(rig);
    await node.report('a', { type: 'step', step: step('one', 'running') });
    await node.report('a', { type: 'step', step: step('one') });
    await node.report('a', { type: 'retry', delay: 0 });
    has((await node.visit({ slots: 1 })).claimed[0]?.status, { hasSteps: true });
    same(await rig.shard.steps(rig.id('a')), { steps: [step('one')] });
    await rig.command('a', 'destroy');
    same(await rig.shard.steps(rig.id('a')), { steps: [] });
  },

  async 'many steps can be read, page by page'(rig) {
    const steps = Array.from({ length: 1200 }, (_, index) => step(`s${index}`));
    await (await running(rig)).visit({ reports: steps.map((each) => ({ id: rig.id('a'), type: 'step', step: each })) });
    const labels = new Set<string>();
    let cursor: string | undefined;
    do {
      const page = await rig.shard.steps(rig.id('a'), cursor);
      for (const { label } of page.steps) labels.add(label);
      ({ cursor } = page);
    } while (cursor !== undefined);
    assert.equal(labels.size, steps.length);
  },

  async 'progress is stored'(rig) {
    await (await running(rig)).report('a', { type: 'progress', value: '0.5' });
    has(await rig.status('a'), { state: 'running', progress: '0.5' });
  },

  async 'a report about a job that the node does not run is ignored'(rig) {
    const [owner, other] = [await running(rig), await rig.node()];
    await rig.add('b');
    for (const name of ['a', 'b', 'unknown']) {
      await other.report(name, { type: 'end', ending: { state: 'completed' } });
      await other.end(name, {}, [rig.job('child', { parent: rig.id(name) })]);
    }
    await rig.expect({ a: 'running', b: 'ready', unknown: 'gone', child: 'gone' });
    await owner.end('a');
    await owner.fail('a');
    await rig.expect({ a: 'completed' });
  },
};
