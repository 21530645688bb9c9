// The commands that an app or an operator gives about one job: cancel, destroy, runNow, resume and retry.
import assert from 'node:assert/strict';
import { assertFields, assertJsonEqual } from './assertions.ts';
import { ATTEMPT, codeOf, ERROR, HOUR } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

const UNFINISHED = ['scheduled', 'waiting', 'ready', 'running', 'retrying', 'paused'] as const;
const STATES = [...UNFINISHED, 'completed', 'failed', 'cancelled'] as const;

/** Adds a job in each state, named after the state. Returns the node that has the running one. */
async function addJobInEachState(harness: Harness): Promise<TestNode> {
  const node = await harness.addNode();
  await harness.add('running retrying paused completed failed cancelled');
  await node.claim();
  await node.report('retrying', { type: 'retry', delay: HOUR, error: ERROR, attempt: ATTEMPT });
  await node.report('paused', { type: 'pause', reason: 'why' });
  await node.end('completed');
  await node.fail('failed');
  await node.end('cancelled', { state: 'cancelled' });
  await harness.add('ready');
  await harness.add('scheduled', { delay: HOUR });
  await harness.addFlow({ need: { name: 'third' }, waiting: { needs: 'need' } });
  await harness.assertStates(Object.fromEntries(STATES.map((state) => [state, state])));
  return node;
}

/** Asserts that the command moves jobs from each state in `from` to `to`, and leaves the others as they are. */
async function assertTransition(
  harness: Harness,
  command: Parameters<Harness['command']>[1],
  from: readonly string[],
  to: 'ready' | 'cancelled' | 'gone',
): Promise<TestNode> {
  const node = await addJobInEachState(harness);
  for (const state of STATES)
    assert.equal(await harness.command(state, command), from.includes(state), `when ${state}`);
  assert.equal(await harness.command('unknown', command), false);
  await harness.assertStates(Object.fromEntries(STATES.map((state) => [state, from.includes(state) ? to : state])));
  return node;
}

export const COMMANDS: Checks = {
  async 'cancel ends any unfinished job, and its node is told once'(harness) {
    const node = await assertTransition(harness, 'cancel', UNFINISHED, 'cancelled');
    assert.equal(codeOf((await harness.status('ready')).error), 'JOB_CANCELLED');
    assertFields(await node.exchange({ slots: 9 }), { revoked: [harness.id('running')], claimed: [] });
    assertFields(await node.end('running'), { revoked: [] });
    await harness.assertStates({ running: 'cancelled' });
  },

  async 'destroy removes any job'(harness) {
    const node = await assertTransition(harness, 'destroy', STATES, 'gone');
    assertFields(await node.exchange({ slots: 9 }), { revoked: [harness.id('running')], claimed: [] });
  },

  async 'runNow ends the wait of a scheduled or retrying job'(harness) {
    await assertTransition(harness, 'runNow', ['scheduled', 'retrying'], 'ready');
  },

  async 'resume applies to a paused job only'(harness) {
    await assertTransition(harness, { type: 'resume' }, ['paused'], 'ready');
  },

  async 'retry starts a finished job over, and hurries a retrying one'(harness) {
    await assertTransition(harness, 'retry', ['retrying', 'completed', 'failed', 'cancelled'], 'ready');
    assertFields(await harness.status('failed'), { failures: undefined, finishedAt: undefined });
    assertFields(await harness.status('retrying'), { failures: 1 });
  },

  async 'a retried job keeps its steps unless it had completed'(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    const stepsAfter = async (state: 'failed' | 'completed'): Promise<number> => {
      await node.claim();
      await node.report('a', { type: 'step', step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
      await node.end('a', { state });
      await harness.command('a', 'retry');
      return (await harness.shard.steps(harness.id('a'))).steps.length;
    };
    assertJsonEqual([await stepsAfter('failed'), await stepsAfter('completed')], [1, 0]);
  },

  async 'onlyIf keeps a command from a job in another state'(harness) {
    await assertTransition(harness, { type: 'destroy', onlyIf: 'failed' }, ['failed'], 'gone');
  },

  async 'a job that is cancelled and retried while it waits runs once, at the back'(harness) {
    await harness.add('a b c');
    await harness.command('b', 'cancel');
    await harness.command('b', 'retry');
    assert.equal(await (await harness.addNode()).claim(), 'a c b');
  },
};
