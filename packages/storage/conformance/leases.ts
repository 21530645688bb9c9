import assert from 'node:assert/strict';
import type { NodeProfile } from '../../core/index.ts';
import { type Checks, codeOf, has, HOUR, type Rig, same, type TestNode, until } from './rig.ts';

/** A node with a short lease claims what is ready, and falls silent. */
async function crash(rig: Rig, survivor: TestNode, traits?: Partial<NodeProfile>, solo?: string): Promise<TestNode> {
  const node = await rig.node({ lease: 100, ...traits });
  await node.claim();
  if (solo) await node.report(solo, { type: 'solo' });
  await survivor.outlive(node);
  return node;
}

export const LEASES: Checks = {
  async "a silent node's jobs go first again, with a crash counted and no attempt"(rig) {
    const survivor = await rig.node();
    await rig.add('a b');
    await crash(rig, survivor);
    await rig.add('c');
    has(await rig.status('a'), { state: 'ready', crashes: 1, failures: undefined });
    assert.equal(await survivor.claim(), 'a b c');
    await survivor.report('a', { type: 'retry', delay: HOUR });
    has(await rig.status('a'), { crashes: undefined });
  },

  async 'a node that was taken for dead is told so, is ignored, and may join again'(rig) {
    const survivor = await rig.node();
    await rig.add('a');
    const late = await crash(rig, survivor);
    has(await late.fail('a'), { standing: 'lost' });
    assert.equal(await late.claim(), '');
    await rig.expect({ a: 'ready' });
    has(await late.visit({ join: late.profile }), { standing: undefined });
    assert.equal(await late.claim(), 'a');
  },

  async 'every exchange renews the lease'(rig) {
    const [patrol, busy, silent] = [await rig.node(), await rig.node({ lease: 1600 }), await rig.node({ lease: 2000 })];
    await until('the silent node is taken for dead', async () => {
      has(await busy.visit(), { standing: undefined });
      await patrol.visit({ patrol: true });
      return (await rig.shard.overview()).nodes.every(({ profile }) => profile.id !== silent.profile.id);
    });
    has(await busy.visit(), { standing: undefined });
  },

  async 'a node whose connection has closed is dead within seconds, and one that is only silent is not'(rig) {
    const [survivor, silent, closed] = [await rig.node(), await rig.node(), await rig.node()];
    await rig.add('a b');
    same([await silent.claim(1), await closed.claim(1)], ['a', 'b']);
    await rig.close([closed.connection]);
    await survivor.outlive(closed);
    await rig.expect({ a: 'running', b: 'ready' });
  },

  async 'when no node has patrolled for a while, every lease starts afresh'(rig) {
    const [first, second] = [await rig.node({ lease: 200 }), await rig.node({ lease: 200 })];
    await rig.add('a');
    await second.claim();
    const { now } = await first.visit({ patrol: true });
    await until('both leases have run out', async () => (await rig.send()).now > now + 300);
    await first.visit({ patrol: true });
    await rig.expect({ a: 'running' });
  },

  async 'a job that crashes its node while it runs alone fails'(rig) {
    await rig.add('a');
    await crash(rig, await rig.node(), {}, 'a');
    await rig.expect({ a: 'failed' });
    assert.equal(codeOf((await rig.status('a')).error), 'JOB_CRASHED');
  },

  async 'without retryJobsAtStart a crash fails a job, and dooms the run of a recurring one'(rig) {
    const survivor = await rig.node();
    await rig.add('once');
    await rig.add('recurring', { period: HOUR });
    await crash(rig, survivor, { retryJobsAtStart: false });
    await rig.expect({ once: 'failed', recurring: 'ready' });
    assert.equal(codeOf((await survivor.visit({ slots: 1 })).claimed[0]?.status?.doomed), 'JOB_CRASHED');
  },

  async 'jobs that a node is not holding are handed back'(rig) {
    const [node, other] = [await rig.node(), await rig.node()];
    await rig.add('a b c');
    same([await node.claim(2), await other.claim()], ['a b', 'c']);
    await node.visit({ holding: [rig.id('b')] });
    await rig.expect({ a: 'ready', b: 'running', c: 'running' });
  },

  async 'a node that leaves has its reports stored and its other jobs handed back'(rig) {
    const node = await rig.node();
    await rig.add('a b');
    await node.claim();
    await node.visit({ leave: true, reports: [{ id: rig.id('a'), type: 'end', ending: { state: 'completed' } }] });
    await rig.expect({ a: 'completed' });
    has(await rig.status('b'), { state: 'ready', crashes: undefined });
    same((await rig.shard.overview()).nodes, []);
  },

  async 'a name is taken only while its node is present'(rig) {
    const first = await rig.node({ name: 'w' });
    const second = await rig.node({ name: 'w' });
    assert.equal(second.joined.nameTakenAt, first.joined.now);
    assert.equal((await rig.shard.overview()).nodes.length, 1);
    await rig.close([first.connection]);
    await until('it may join', async () => (await second.visit({ join: second.profile })).nameTakenAt === undefined);
  },
};
