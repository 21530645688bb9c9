import assert from 'node:assert/strict';
import { ATTEMPT, type Checks, codeOf, ERROR, has, HOUR, type Rig, same, type TestNode } from './rig.ts';

const UNFINISHED = ['scheduled', 'waiting', 'ready', 'running', 'retrying', 'paused'] as const;
const STATES = [...UNFINISHED, 'completed', 'failed', 'cancelled'] as const;

/** A job in each state, named after it. */
async function oneOfEach(rig: Rig): Promise<TestNode> {
  const node = await rig.node();
  await rig.add('running retrying paused completed failed cancelled');
  await node.claim();
  await node.report('retrying', { type: 'retry', delay: HOUR, error: ERROR, attempt: ATTEMPT });
  await node.report('paused', { type: 'pause', reason: 'why' });
  await node.end('completed');
  await node.fail('failed');
  await node.end('cancelled', { state: 'cancelled' });
  await rig.add('ready');
  await rig.add('scheduled', { delay: HOUR });
  await rig.addFlow({ need: { name: 'third' }, waiting: { needs: 'need' } });
  await rig.expect(Object.fromEntries(STATES.map((state) => [state, state])));
  return node;
}

/** The command takes the jobs in the states `from` to the state `to`, and leaves the others as they are. */
async function moves(
  rig: Rig,
  command: Parameters<Rig['command']>[1],
  from: readonly string[],
  to: 'ready' | 'cancelled' | 'gone',
): Promise<TestNode> {
  const node = await oneOfEach(rig);
  for (const state of STATES) assert.equal(await rig.command(state, command), from.includes(state), `when ${state}`);
  assert.equal(await rig.command('unknown', command), false);
  await rig.expect(Object.fromEntries(STATES.map((state) => [state, from.includes(state) ? to : state])));
  return node;
}

export const COMMANDS: Checks = {
  async 'cancel ends any unfinished job, and its node is told once'(rig) {
    const node = await moves(rig, 'cancel', UNFINISHED, 'cancelled');
    assert.equal(codeOf((await rig.status('ready')).error), 'JOB_CANCELLED');
    has(await node.visit({ slots: 9 }), { revoked: [rig.id('running')], claimed: [] });
    has(await node.end('running'), { revoked: [] });
    await rig.expect({ running: 'cancelled' });
  },

  async 'destroy removes any job'(rig) {
    const node = await moves(rig, 'destroy', STATES, 'gone');
    has(await node.visit({ slots: 9 }), { revoked: [rig.id('running')], claimed: [] });
  },

  async 'runNow ends the wait of a scheduled or retrying job'(rig) {
    await moves(rig, 'runNow', ['scheduled', 'retrying'], 'ready');
  },

  async 'resume applies to a paused job only'(rig) {
    await moves(rig, { type: 'resume' }, ['paused'], 'ready');
  },

  async 'retry starts a finished job over, and hurries a retrying one'(rig) {
    await moves(rig, 'retry', ['retrying', 'completed', 'failed', 'cancelled'], 'ready');
    has(await rig.status('failed'), { failures: undefined, finishedAt: undefined });
    has(await rig.status('retrying'), { failures: 1 });
  },

  async 'a retried job keeps its steps unless it had completed'(rig) {
    const node = await rig.node();
    await rig.add('a');
    const stepsAfter = async (state: 'failed' | 'completed'): Promise<number> => {
      await node.claim();
      await node.report('a', { type: 'step', step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
      await node.end('a', { state });
      await rig.command('a', 'retry');
      return (await rig.shard.steps(rig.id('a'))).steps.length;
    };
    same([await stepsAfter('failed'), await stepsAfter('completed')], [1, 0]);
  },

  async 'onlyIf keeps a command from a job in another state'(rig) {
    await moves(rig, { type: 'destroy', onlyIf: 'failed' }, ['failed'], 'gone');
  },

  async 'a job that is cancelled and retried while it waits runs once, at the back'(rig) {
    await rig.add('a b c');
    await rig.command('b', 'cancel');
    await rig.command('b', 'retry');
    assert.equal(await (await rig.node()).claim(), 'a c b');
  },
};
