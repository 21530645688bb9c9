import assert from 'node:assert/strict';
import { type Checks, has, namesOf, same, until } from './rig.ts';

export const CLAIMING: Checks = {
  async 'a node gets the best priority, then the oldest, and no more than its slots'(rig) {
    await rig.add('a');
    await rig.add('b', { name: 'other', queue: 'q' });
    await rig.add('last', { priority: 10 });
    await rig.add('c');
    await rig.add('later', { priority: 9 });
    await rig.add('first', { priority: -1 });
    const node = await rig.node();
    same([await node.claim(0), await node.claim(3), await node.claim()], ['', 'first a b', 'c later last']);
  },

  async 'a claimed job is running on that node'(rig) {
    await rig.add('a');
    const { now } = await (await rig.node({ name: 'worker' })).visit({ slots: 1 });
    has(await rig.status('a'), { state: 'running', node: 'worker', startedAt: now });
  },

  async 'nodes that claim at once never get the same job'(rig) {
    const names = Array.from({ length: 60 }, (_, index) => `j${index}`);
    await rig.add(names.join(' '));
    const nodes = [await rig.node(), await rig.node(), await rig.node()];
    const claims = await Promise.all([...nodes, ...nodes].map((node) => node.claim(10)));
    same(claims.join(' ').split(' ').toSorted(), names.toSorted());
  },

  async 'a job that a node brings does not overtake one that waits'(rig) {
    await rig.add('old');
    const { claimed } = await (await rig.node()).visit({ slots: 1 }, { batches: [{ jobs: [rig.job('new')] }] });
    same(namesOf(claimed), ['old']);
  },

  async 'a node gets only jobs that it defines, in its queues and priorities'(rig) {
    await rig.add('undefined', { name: 'third' });
    await rig.add('elsewhere', { queue: 'q' });
    for (const priority of [-1, 0, 1, 2]) await rig.add(`p${priority}`, { priority });
    const node = await rig.node({ queues: ['default'], minPriority: 0, maxPriority: 1 });
    assert.equal(await node.claim(), 'p0 p1');
    await node.visit({ join: { ...node.profile, jobs: [{ name: 'third' }] } });
    assert.equal(await node.claim(), 'undefined');
  },

  async 'a strict job waits for its node, by name or alias, whatever its queues'(rig) {
    await rig.add('named', { node: 'w.1', strictNode: true });
    await rig.add('aliased', { node: 'w', strictNode: true });
    assert.equal(await (await rig.node()).claim(), '');
    assert.equal(await (await rig.node({ name: 'w.1', alias: 'w', queues: ['q'] })).claim(), 'named aliased');
  },

  async 'a job never goes to a node that it rules out'(rig) {
    await rig.add('named', { notNode: ['w.1'] });
    await rig.add('aliased', { notNode: ['v', 'w'] });
    assert.equal(await (await rig.node({ name: 'w.1', alias: 'w' })).claim(), '');
    assert.equal(await (await rig.node()).claim(), 'named aliased');
  },

  async 'a job is left to the node that it prefers, unless that is absent or full'(rig) {
    const [preferred, other] = [await rig.node({ name: 'w' }), await rig.node()];
    await rig.add('absent', { node: 'nobody' });
    await rig.add('a', { node: 'w' });
    await preferred.visit({ free: 1 });
    assert.equal(await other.claim(), 'absent');
    await preferred.visit({ free: 0 });
    assert.equal(await other.claim(), 'a');
  },

  async 'a paused queue gives no jobs, and holds up no other'(rig) {
    const node = await rig.node();
    const pause = async (paused: boolean): Promise<unknown> =>
      (await rig.send({ commands: [{ type: 'pauseQueue', queue: 'q', paused }] })).answers[0];
    same([await pause(true), await pause(true)], [true, false]);
    await node.visit({ slots: 1 }, { batches: [{ jobs: [rig.job('a', { queue: 'q' })] }] });
    await rig.add('b');
    assert.equal(await node.claim(), 'b');
    same((await rig.shard.overview()).pausedQueues, ['q']);
    same([await pause(false), await pause(false)], [true, false]);
    assert.equal(await node.claim(), 'a');
  },

  async 'groups take turns, over several claims too'(rig) {
    await rig.add('a1 a2 a3 a4', { group: 'a' });
    await rig.add('b1 b2', { group: 'b' });
    await rig.add('c1', { group: 'c' });
    const node = await rig.node();
    same([await node.claim(1), await node.claim(1), await node.claim()], ['a1', 'b1', 'c1 a2 b2 a3 a4']);
  },

  async 'jobs with a group and jobs without one take turns'(rig) {
    await rig.add('g1 g2 g3', { group: 'g' });
    await rig.add('p1 p2 p3');
    assert.match(await (await rig.node()).claim(4), /^(p1 g1 p2 g2|g1 p1 g2 p2)$/);
  },

  async 'a job that is handed back keeps its place ahead of other job names'(rig) {
    const node = await rig.node();
    const { now } = await rig.send({ batches: [{ jobs: [rig.job('a'), rig.job('b', { tags: ['t'], queue: 'q' })] }] });
    await until('time has passed', async () => (await rig.send()).now > now);
    await rig.add('c d', { name: 'other' });
    assert.equal(await node.claim(2), 'a b');
    await node.visit({ holding: [] });
    assert.match(await node.claim(), /^(a b|b a) c d$/);
  },
};
