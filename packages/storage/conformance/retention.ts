import { type Checks, HOUR, type Rig, SOON, type TestNode } from './rig.ts';

async function endThreeWays(rig: Rig, node: TestNode): Promise<void> {
  await rig.add('a b c');
  await node.claim();
  await node.report('a', { type: 'end', ending: { state: 'completed' } });
  await node.fail('b');
  await rig.command('c', 'cancel');
}

export const RETENTION: Checks = {
  async 'by default, only failed jobs are kept'(rig) {
    rig.retention = undefined;
    await endThreeWays(rig, await rig.node());
    await rig.expect({ a: 'gone', b: 'failed', c: 'gone' });
  },

  async 'what a request leaves out is as the node that joined last has it'(rig) {
    rig.retention = { completed: false, failed: false, cancelled: false };
    const node = await rig.node();
    rig.retention = { failed: true };
    await endThreeWays(rig, node);
    await rig.expect({ a: 'completed', b: 'gone', c: 'cancelled' });
  },

  async 'finished jobs are removed by age'(rig) {
    rig.retention = { completed: { after: HOUR }, failed: { after: SOON }, cancelled: { after: HOUR } };
    await endThreeWays(rig, await rig.node());
    await rig.reach('b', 'gone');
    await rig.expect({ a: 'completed', c: 'cancelled' });
  },

  async 'the newest are kept up to a count, which the shards share'(rig) {
    rig.retention = { cancelled: { keep: 2 * rig.shards } };
    await rig.add('a b c d');
    for (const name of ['d', 'a', 'c', 'b']) await rig.command(name, 'cancel');
    await rig.expect({ a: 'gone', b: 'cancelled', c: 'cancelled', d: 'gone' });
  },

  async "a job's own keep, and an ending's retain, win over the settings"(rig) {
    rig.retention = { completed: true, failed: false };
    const node = await rig.node();
    await rig.add('kept', { keep: HOUR });
    await rig.add('brief', { keep: SOON });
    await rig.add('retained');
    await node.claim();
    await node.report('kept', { type: 'end', ending: { state: 'completed' } });
    await node.end('retained', { retain: true });
    await node.fail('brief');
    await rig.reach('brief', 'gone');
    await rig.expect({ kept: 'completed', retained: 'completed' });
  },

  async 'a job that is retried is not removed for having ended before'(rig) {
    rig.retention = { cancelled: { after: SOON } };
    await rig.add('a b');
    const commands = [
      ['a', 'cancel'],
      ['a', 'retry'],
      ['b', 'cancel'],
    ] as const;
    await rig.send({ commands: commands.map(([name, type]) => ({ id: rig.id(name), type })) });
    await rig.reach('b', 'gone');
    await rig.expect({ a: 'ready' });
  },
};
