import { HOUR, SOON } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

/** Completes the job 'a', fails 'b' and cancels 'c'. */
async function endThreeWays(harness: Harness, node: TestNode): Promise<void> {
  await harness.add('a b c');
  await node.claim();
  await node.report('a', { type: 'end', ending: { state: 'completed' } });
  await node.fail('b');
  await harness.command('c', 'cancel');
}

export const RETENTION: Checks = {
  async 'by default, only failed jobs are kept'(harness) {
    harness.retention = undefined;
    await endThreeWays(harness, await harness.addNode());
    await harness.assertStates({ a: 'gone', b: 'failed', c: 'gone' });
  },

  async 'what a request leaves out is as the node that joined last has it'(harness) {
    harness.retention = { completed: false, failed: false, cancelled: false };
    const node = await harness.addNode();
    harness.retention = { failed: true };
    await endThreeWays(harness, node);
    await harness.assertStates({ a: 'completed', b: 'gone', c: 'cancelled' });
  },

  async 'finished jobs are removed by age'(harness) {
    harness.retention = { completed: { after: HOUR }, failed: { after: SOON }, cancelled: { after: HOUR } };
    await endThreeWays(harness, await harness.addNode());
    await harness.waitForState('b', 'gone');
    await harness.assertStates({ a: 'completed', c: 'cancelled' });
  },

  async 'the newest are kept up to a count, which the shards share'(harness) {
    harness.retention = { cancelled: { keep: 2 * harness.shardCount } };
    await harness.add('a b c d');
    for (const name of ['d', 'a', 'c', 'b']) await harness.command(name, 'cancel');
    await harness.assertStates({ a: 'gone', b: 'cancelled', c: 'cancelled', d: 'gone' });
  },

  async "a job's own keep, and an ending's retain, win over the settings"(harness) {
    harness.retention = { completed: true, failed: false };
    const node = await harness.addNode();
    await harness.add('kept', { keep: HOUR });
    await harness.add('brief', { keep: SOON });
    await harness.add('retained');
    await node.claim();
    await node.report('kept', { type: 'end', ending: { state: 'completed' } });
    await node.end('retained', { retain: true });
    await node.fail('brief');
    await harness.waitForState('brief', 'gone');
    await harness.assertStates({ kept: 'completed', retained: 'completed' });
  },

  async 'a job that is retried is not removed for having ended before'(harness) {
    harness.retention = { cancelled: { after: SOON } };
    await harness.add('a b');
    const commands = [
      ['a', 'cancel'],
      ['a', 'retry'],
      ['b', 'cancel'],
    ] as const;
    await harness.exchange({ commands: commands.map(([name, type]) => ({ id: harness.id(name), type })) });
    await harness.waitForState('b', 'gone');
    await harness.assertStates({ a: 'ready' });
  },
};
