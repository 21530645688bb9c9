import assert from 'node:assert/strict';
import { type Checks, namesOf, same, until } from './rig.ts';

export const CONNECTIONS: Checks = {
  async 'connections to one namespace share an identity and their jobs'(rig) {
    await rig.add('a');
    const other = await rig.open({ shards: undefined });
    assert.equal(other.identity, rig.app.identity);
    assert.equal(other.shards.length, rig.shards);
    assert.equal(other.problem(), undefined);
    assert.ok((await other.shards[rig.index]!.load([rig.id('a')]))[0]);
  },

  async 'another namespace has another identity and none of the jobs'(rig) {
    await rig.add('a');
    const other = await rig.open({ namespace: `${rig.namespace}-2` });
    assert.notEqual(other.identity, rig.app.identity);
    same(await other.shards[rig.index]!.load([rig.id('a')]), [undefined]);
  },

  async 'another number of shards is refused'(rig) {
    await assert.rejects(rig.open({ shards: rig.shards + 1 }));
  },

  async 'a passive connection does not settle the number of shards'(rig) {
    const namespace = `${rig.namespace}-2`;
    await rig.open({ namespace, shards: undefined, passive: true });
    assert.equal((await rig.open({ namespace })).shards.length, rig.shards);
  },

  async 'jobs outlive the connection that stored them'(rig) {
    const other = await rig.open();
    await other.shards[rig.index]!.exchange({ batches: [{ jobs: [rig.job('a')] }] });
    await rig.close([other]);
    await rig.expect({ a: 'ready' });
  },

  async 'exchanges are applied in the order of calls'(rig) {
    const names = Array.from({ length: 20 }, (_, index) => `j${20 - index}`);
    await Promise.all(names.map((name) => rig.shard.exchange({ batches: [{ jobs: [rig.job(name)] }] })));
    assert.equal(await (await rig.node()).claim(), names.join(' '));
  },

  async 'one exchange applies reports, then batches, then commands, then the claim'(rig) {
    const node = await rig.node();
    await rig.add('a', { ownId: true });
    await node.claim();
    const reply = await node.visit(
      { slots: 5, reports: [{ id: rig.id('a'), type: 'end', ending: { state: 'completed' } }] },
      {
        batches: [{ jobs: [rig.job('a', { ownId: true })] }, { jobs: [rig.job('b')] }],
        commands: ['b', 'unknown'].map((name) => ({ id: rig.id(name), type: 'cancel' })),
      },
    );
    same([reply.receipts, reply.answers, namesOf(reply.claimed)], [[{}, {}], [true, false], ['a']]);
  },

  async 'an idle node is woken when a job becomes ready'(rig) {
    const node = await rig.node();
    node.signals.length = 0;
    await rig.add('a');
    await until('it hears wake', () => node.signals.some((each) => each.type === 'wake' && each.shard === rig.index));
  },

  async 'an app hears when nodes join and leave'(rig) {
    const signals = await rig.listen();
    const heard = (): boolean => signals.splice(0).some(({ type }) => type === 'nodes');
    heard();
    const node = await rig.node();
    await until('it hears of the join', heard);
    await node.visit({ leave: true });
    await until('it hears of the leave', heard);
  },
};
