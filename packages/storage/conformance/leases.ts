import assert from 'node:assert/strict';
import type { NodeProfile } from '../../core/index.ts';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { codeOf, HOUR } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

/**
 * Adds a node with a short lease, which claims what is ready and falls silent until it is taken for dead. With `solo`,
 * it first reports that it runs that job alone.
 */
async function crash(
  harness: Harness,
  survivor: TestNode,
  overrides?: Partial<NodeProfile>,
  solo?: string,
): Promise<TestNode> {
  const node = await harness.addNode({ lease: 100, ...overrides });
  await node.claim();
  if (solo) await node.report(solo, { type: 'solo' });
  await survivor.patrolUntilDead(node);
  return node;
}

export const LEASES: Checks = {
  async "a silent node's jobs go first again, with a crash counted and no attempt"(harness) {
    const survivor = await harness.addNode();
    await harness.add('a b');
    await crash(harness, survivor);
    await harness.add('c');
    assertFields(await harness.status('a'), { state: 'ready', crashes: 1, failures: undefined });
    assert.equal(await survivor.claim(), 'a b c');
    await survivor.report('a', { type: 'retry', delay: HOUR });
    assertFields(await harness.status('a'), { crashes: undefined });
  },

  async 'a node that was taken for dead is told so, is ignored, and may join again'(harness) {
    const survivor = await harness.addNode();
    await harness.add('a');
    const dead = await crash(harness, survivor);
    assertFields(await dead.fail('a'), { standing: 'lost' });
    assert.equal(await dead.claim(), '');
    await harness.assertStates({ a: 'ready' });
    assertFields(await dead.exchange({ join: dead.profile }), { standing: undefined });
    assert.equal(await dead.claim(), 'a');
  },

  async 'every exchange renews the lease'(harness) {
    const [patrol, busy, silent] = [
      await harness.addNode(),
      await harness.addNode({ lease: 1600 }),
      await harness.addNode({ lease: 2000 }),
    ];
    await until('the silent node is taken for dead', async () => {
      assertFields(await busy.exchange(), { standing: undefined });
      await patrol.exchange({ patrol: true });
      return (await harness.shard.overview()).nodes.every(({ profile }) => profile.id !== silent.profile.id);
    });
    assertFields(await busy.exchange(), { standing: undefined });
  },

  async 'a node whose connection has closed is dead within seconds, and one that is only silent is not'(harness) {
    const [survivor, silent, closed] = [await harness.addNode(), await harness.addNode(), await harness.addNode()];
    await harness.add('a b');
    assertJsonEqual([await silent.claim(1), await closed.claim(1)], ['a', 'b']);
    await harness.close([closed.connection]);
    await survivor.patrolUntilDead(closed);
    await harness.assertStates({ a: 'running', b: 'ready' });
  },

  async 'when no node has patrolled for a while, every lease starts afresh'(harness) {
    const [first, second] = [await harness.addNode({ lease: 200 }), await harness.addNode({ lease: 200 })];
    await harness.add('a');
    await second.claim();
    const { now } = await first.exchange({ patrol: true });
    await until('both leases have run out', async () => (await harness.exchange()).now > now + 300);
    await first.exchange({ patrol: true });
    await harness.assertStates({ a: 'running' });
  },

  async 'a job that crashes its node while it runs alone fails'(harness) {
    await harness.add('a');
    await crash(harness, await harness.addNode(), {}, 'a');
    await harness.assertStates({ a: 'failed' });
    assert.equal(codeOf((await harness.status('a')).error), 'JOB_CRASHED');
  },

  async 'without retryJobsAtStart a crash fails a job, and dooms the run of a recurring one'(harness) {
    const survivor = await harness.addNode();
    await harness.add('once');
    await harness.add('recurring', { period: HOUR });
    await crash(harness, survivor, { retryJobsAtStart: false });
    await harness.assertStates({ once: 'failed', recurring: 'ready' });
    assert.equal(codeOf((await survivor.exchange({ slots: 1 })).claimed[0]?.status?.doomed), 'JOB_CRASHED');
  },

  async 'jobs that a node is not holding are handed back'(harness) {
    const [node, other] = [await harness.addNode(), await harness.addNode()];
    await harness.add('a b c');
    assertJsonEqual([await node.claim(2), await other.claim()], ['a b', 'c']);
    await node.exchange({ holding: [harness.id('b')] });
    await harness.assertStates({ a: 'ready', b: 'running', c: 'running' });
  },

  async 'a node that leaves has its reports stored and its other jobs handed back'(harness) {
    const node = await harness.addNode();
    await harness.add('a b');
    await node.claim();
    await node.exchange({
      leave: true,
      reports: [{ id: harness.id('a'), type: 'end', ending: { state: 'completed' } }],
    });
    await harness.assertStates({ a: 'completed' });
    assertFields(await harness.status('b'), { state: 'ready', crashes: undefined });
    assertJsonEqual((await harness.shard.overview()).nodes, []);
  },

  async 'a name is taken only while its node is present'(harness) {
    const first = await harness.connectNode({ name: 'w' });
    const accepted = (await first.join()).at(-1)!;
    const second = await harness.connectNode({ name: 'w' });
    const refused = (await second.join()).at(-1)!;
    assert.equal(refused.nameTakenAt, accepted.now);
    assert.equal((await harness.shard.overview()).nodes.length, 1);
    await harness.close([first.connection]);
    await until('it may join', async () => (await second.exchange({ join: second.profile })).nameTakenAt === undefined);
  },
};
