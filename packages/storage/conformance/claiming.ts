import assert from 'node:assert/strict';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { namesOf } from './fixtures.ts';
import type { Checks } from './harness.ts';

export const CLAIMING: Checks = {
  async 'a node gets the best priority, then the oldest, and no more than its slots'(harness) {
    await harness.add('a');
    await harness.add('b', { name: 'other', queue: 'q' });
    await harness.add('last', { priority: 10 });
    await harness.add('c');
    await harness.add('later', { priority: 9 });
    await harness.add('first', { priority: -1 });
    const node = await harness.addNode();
    assertJsonEqual([await node.claim(0), await node.claim(3), await node.claim()], ['', 'first a b', 'c later last']);
  },

  async 'a claimed job is running on that node'(harness) {
    await harness.add('a');
    const { now } = await (await harness.addNode({ name: 'worker' })).exchange({ slots: 1 });
    assertFields(await harness.status('a'), { state: 'running', node: 'worker', startedAt: now });
  },

  async 'nodes that claim at once never get the same job'(harness) {
    const names = Array.from({ length: 60 }, (_, index) => `j${index}`);
    await harness.add(names.join(' '));
    const nodes = [await harness.addNode(), await harness.addNode(), await harness.addNode()];
    const claims = await Promise.all([...nodes, ...nodes].map((node) => node.claim(10)));
    assertJsonEqual(claims.join(' ').split(' ').toSorted(), names.toSorted());
  },

  async 'a job that a node brings does not overtake one that waits'(harness) {
    await harness.add('old');
    const { claimed } = await (
      await harness.addNode()
    ).exchange({ slots: 1 }, { batches: [{ jobs: [harness.job('new')] }] });
    assertJsonEqual(namesOf(claimed), ['old']);
  },

  async 'a node gets only jobs that it defines, in its queues and priorities'(harness) {
    await harness.add('undefined', { name: 'third' });
    await harness.add('elsewhere', { queue: 'q' });
    for (const priority of [-1, 0, 1, 2]) await harness.add(`p${priority}`, { priority });
    const node = await harness.addNode({ queues: ['default'], minPriority: 0, maxPriority: 1 });
    assert.equal(await node.claim(), 'p0 p1');
    await node.exchange({ join: { ...node.profile, jobs: [{ name: 'third' }] } });
    assert.equal(await node.claim(), 'undefined');
  },

  async 'a strict job waits for its node, by name or alias, whatever its queues'(harness) {
    await harness.add('named', { node: 'w.1', strictNode: true });
    await harness.add('aliased', { node: 'w', strictNode: true });
    assert.equal(await (await harness.addNode()).claim(), '');
    assert.equal(await (await harness.addNode({ name: 'w.1', alias: 'w', queues: ['q'] })).claim(), 'named aliased');
  },

  async 'a job never goes to a node that it rules out'(harness) {
    await harness.add('named', { notNode: ['w.1'] });
    await harness.add('aliased', { notNode: ['v', 'w'] });
    assert.equal(await (await harness.addNode({ name: 'w.1', alias: 'w' })).claim(), '');
    assert.equal(await (await harness.addNode()).claim(), 'named aliased');
  },

  async 'a job is left to the node that it prefers, unless that is absent or full'(harness) {
    const [preferred, other] = [await harness.addNode({ name: 'w' }), await harness.addNode()];
    await harness.add('absent', { node: 'nobody' });
    await harness.add('a', { node: 'w' });
    await preferred.exchange({ free: 1 });
    assert.equal(await other.claim(), 'absent');
    await preferred.exchange({ free: 0 });
    assert.equal(await other.claim(), 'a');
  },

  async 'a paused queue gives no jobs, and holds up no other'(harness) {
    const node = await harness.addNode();
    const pause = async (paused: boolean): Promise<unknown> =>
      (await harness.exchange({ commands: [{ type: 'pauseQueue', queue: 'q', paused }] })).answers[0];
    assertJsonEqual([await pause(true), await pause(true)], [true, false]);
    await node.exchange({ slots: 1 }, { batches: [{ jobs: [harness.job('a', { queue: 'q' })] }] });
    await harness.add('b');
    assert.equal(await node.claim(), 'b');
    assertJsonEqual((await harness.shard.overview()).pausedQueues, ['q']);
    assertJsonEqual([await pause(false), await pause(false)], [true, false]);
    assert.equal(await node.claim(), 'a');
  },

  async 'groups take turns, over several claims too'(harness) {
    await harness.add('a1 a2 a3 a4', { group: 'a' });
    await harness.add('b1 b2', { group: 'b' });
    await harness.add('c1', { group: 'c' });
    const node = await harness.addNode();
    assertJsonEqual([await node.claim(1), await node.claim(1), await node.claim()], ['a1', 'b1', 'c1 a2 b2 a3 a4']);
  },

  async 'jobs with a group and jobs without one take turns'(harness) {
    await harness.add('g1 g2 g3', { group: 'g' });
    await harness.add('p1 p2 p3');
    assert.match(await (await harness.addNode()).claim(4), /^(p1 g1 p2 g2|g1 p1 g2 p2)$/);
  },

  async 'a job that is handed back keeps its place ahead of other job names'(harness) {
    const node = await harness.addNode();
    const { now } = await harness.exchange({
      batches: [{ jobs: [harness.job('a'), harness.job('b', { tags: ['t'], queue: 'q' })] }],
    });
    await until('time has passed', async () => (await harness.exchange()).now > now);
    await harness.add('c d', { name: 'other' });
    assert.equal(await node.claim(2), 'a b');
    await node.exchange({ holding: [] });
    assert.match(await node.claim(), /^(a b|b a) c d$/);
  },
};
