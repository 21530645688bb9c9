import assert from 'node:assert/strict';
import { assertJsonEqual, until } from './assertions.ts';
import { namesOf } from './fixtures.ts';
import type { Checks } from './harness.ts';

export const CONNECTIONS: Checks = {
  async 'connections to one namespace share an identity and their jobs'(harness) {
    await harness.add('a');
    const other = await harness.open({ shards: undefined });
    assert.equal(other.identity, harness.app.identity);
    assert.equal(other.shards.length, harness.shardCount);
    assert.equal(other.problem(), undefined);
    assert.ok((await other.shards[harness.shardIndex]!.load([harness.id('a')]))[0]);
  },

  async 'another namespace has another identity and none of the jobs'(harness) {
    await harness.add('a');
    const other = await harness.open({ namespace: `${harness.namespace}-2` });
    assert.notEqual(other.identity, harness.app.identity);
    assertJsonEqual(await other.shards[harness.shardIndex]!.load([harness.id('a')]), [undefined]);
  },

  async 'another number of shards is refused'(harness) {
    await assert.rejects(harness.open({ shards: harness.shardCount + 1 }));
  },

  async 'a passive connection does not settle the number of shards'(harness) {
    const namespace = `${harness.namespace}-2`;
    await harness.open({ namespace, shards: undefined, passive: true });
    assert.equal((await harness.open({ namespace })).shards.length, harness.shardCount);
  },

  async 'jobs outlive the connection that stored them'(harness) {
    const other = await harness.open();
    await other.shards[harness.shardIndex]!.exchange({ batches: [{ jobs: [harness.job('a')] }] });
    await harness.close([other]);
    await harness.assertStates({ a: 'ready' });
  },

  async 'exchanges are applied in the order of calls'(harness) {
    const names = Array.from({ length: 20 }, (_, index) => `j${20 - index}`);
    await Promise.all(names.map((name) => harness.shard.exchange({ batches: [{ jobs: [harness.job(name)] }] })));
    assert.equal(await (await harness.addNode()).claim(), names.join(' '));
  },

  async 'one exchange applies reports, then batches, then commands, then the claim'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { ownId: true });
    await node.claim();
    const reply = await node.exchange(
      { slots: 5, reports: [{ id: harness.id('a'), type: 'end', ending: { state: 'completed' } }] },
      {
        batches: [{ jobs: [harness.job('a', { ownId: true })] }, { jobs: [harness.job('b')] }],
        commands: ['b', 'unknown'].map((name) => ({ id: harness.id(name), type: 'cancel' })),
      },
    );
    assertJsonEqual([reply.receipts, reply.answers, namesOf(reply.claimed)], [[{}, {}], [true, false], ['a']]);
  },

  async 'an idle node is woken when a job becomes ready'(harness) {
    const node = await harness.addNode();
    node.signals.length = 0;
    await harness.add('a');
    await until('it hears wake', () =>
      node.signals.some((each) => each.type === 'wake' && each.shard === harness.shardIndex),
    );
  },

  async 'an app hears when nodes join and leave'(harness) {
    const signals = await harness.listen();
    const heard = (): boolean => signals.splice(0).some(({ type }) => type === 'nodes');
    heard();
    const node = await harness.addNode();
    await until('it hears of the join', heard);
    await node.exchange({ leave: true });
    await until('it hears of the leave', heard);
  },
};
