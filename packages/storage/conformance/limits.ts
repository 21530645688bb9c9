import assert from 'node:assert/strict';
import type { Reply } from '../contract.ts';
import { assertJsonEqual, until } from './assertions.ts';
import { ATTEMPT, HOUR, namesOf, withLimits } from './fixtures.ts';
import type { Checks } from './harness.ts';
import type { TestNode } from './test-node.ts';

export const rate = (max: number, per = HOUR): { max: number; per: number; name: string } => ({
  max,
  per,
  name: 'job',
});

/** Retries the claim, because room under a limit that another shard counts may take a moment to show. */
export async function claimsSoon(node: TestNode, expected: string): Promise<void> {
  let names = '';
  await until(`it claims ${expected}`, async () => {
    names = await node.claim();
    return names !== '';
  });
  assert.equal(names, expected);
}

export const LIMITS: Checks = {
  async 'concurrency holds over all nodes, and holds up no other job'(harness) {
    const limits = { concurrency: 2 };
    const [one, two] = [await harness.addNode(withLimits(limits)), await harness.addNode(withLimits(limits))];
    await harness.add('a b c d');
    assert.equal(await harness.shard.limitReached({ name: 'job' }, limits), undefined);
    assertJsonEqual([await one.claim(1), await two.claim()], ['a', 'b']);
    await harness.add('free', { name: 'other' });
    assert.equal(await one.claim(), 'free');
    assert.equal(await harness.shard.limitReached({ name: 'job' }, limits), 'concurrency');
    await one.end('a');
    await claimsSoon(two, 'c');
  },

  async 'a job that waits on a limit does not keep a slot from a later one'(harness) {
    const node = await harness.addNode(withLimits({ concurrency: 1 }));
    await harness.add('a b c');
    await node.claim();
    await harness.add('free', { name: 'other' });
    assert.equal(await node.claim(1), 'free');
  },

  async 'every way that a run can stop gives its permit back'(harness) {
    const node = await harness.addNode(withLimits({ concurrency: 1 }));
    await harness.add('a b c d e');
    await claimsSoon(node, 'a');
    await node.report('a', { type: 'retry', delay: HOUR });
    await claimsSoon(node, 'b');
    await node.report('b', { type: 'pause', reason: 'why' });
    await claimsSoon(node, 'c');
    await harness.command('c', 'destroy');
    await claimsSoon(node, 'd');
    await node.end('d', {}, [harness.job('child', { name: 'third', parent: harness.id('d') })]);
    await claimsSoon(node, 'e');
    await node.report('e', { type: 'release' });
    await claimsSoon(node, 'e');
    await node.exchange({ holding: [] });
    await claimsSoon(node, 'e');
  },

  async "a dead node's permits come back"(harness) {
    const dead = await harness.addNode({ ...withLimits({ concurrency: 1 }), lease: 100 });
    const node = await harness.addNode(withLimits({ concurrency: 1 }));
    await harness.add('a b');
    await dead.claim();
    await until('the job runs again', async () => {
      for (let shard = 0; shard < harness.shardCount; shard++) await node.exchange({ patrol: true }, {}, shard);
      return (await node.claim()) === 'a';
    });
  },

  async 'limits hold over all shards'(harness) {
    const jobs = [
      { name: 'job', limits: { concurrency: 2 } },
      { name: 'other', limits: { rate: rate(3) } },
    ];
    const nodes = [await harness.addNode({ jobs }), await harness.addNode({ jobs })];
    const claims = harness.app.shards.map(async (shard, index) => {
      const batch = ['job', 'other'].flatMap((name) =>
        [1, 2, 3, 4].map((n) => ({ ...harness.job('', { name }), id: harness.id(`${name}${n}`, index) })),
      );
      await shard.exchange({ batches: [{ jobs: batch }] });
      return Promise.all(nodes.map((node) => node.exchange({ slots: 8 }, {}, index)));
    });
    const started = (await Promise.all(claims)).flat().flatMap(({ claimed }) => claimed.map(({ spec }) => spec.name));
    assertJsonEqual(started.toSorted(), ['job', 'job', 'other', 'other', 'other']);
  },

  async 'limits count by group'(harness) {
    const jobs = [
      { name: 'job', limits: { concurrency: 2 } },
      { name: 'other', limits: { rate: rate(1) } },
    ];
    const node = await harness.addNode({ jobs });
    for (const group of ['a', 'b']) await harness.add(`${group}1 ${group}2 ${group}3`, { group });
    assert.equal(await node.claim(), 'a1 b1 a2 b2');
    await node.end('b1');
    assert.equal(await node.claim(), 'b3');
    for (const group of ['c', 'd']) await harness.add(`${group}1 ${group}2`, { name: 'other', group });
    assert.equal(await node.claim(), 'c1 d1');
    assert.equal(await harness.shard.limitReached({ name: 'job', group: 'a' }, { concurrency: 2 }), 'concurrency');
    assert.equal(await harness.shard.limitReached({ name: 'job', group: 'z' }, { concurrency: 2 }), undefined);
  },

  async 'with concurrency 1 a group runs in order, retries included'(harness) {
    const node = await harness.addNode(withLimits({ concurrency: 1 }));
    await harness.add('a b', { group: 'g' });
    await node.claim();
    await node.report('a', { type: 'retry', delay: HOUR, attempt: ATTEMPT });
    assert.equal(await node.claim(), '');
    await harness.command('a', 'runNow');
    assert.equal(await node.claim(), 'a');
    await node.fail('a');
    assert.equal(await node.claim(), 'b');
  },

  async 'a rate limit counts starts over all nodes and all jobs that share its name'(harness) {
    const limits = { rate: rate(2) };
    const jobs = ['job', 'other'].map((name) => ({ name, limits }));
    const [one, two] = [await harness.addNode({ jobs }), await harness.addNode({ jobs })];
    await harness.add('a');
    await harness.add('b c', { name: 'other' });
    assert.equal(await one.claim(1), 'a');
    await one.end('a');
    assert.equal(await two.claim(), 'b');
    const { claimed, now, wakeAt = Infinity } = await one.exchange({ slots: 1 });
    assertJsonEqual(claimed, []);
    assert.ok(wakeAt > now && wakeAt <= now + HOUR + 1, 'wakeAt is no later than when the limit has room');
    assert.equal(await harness.shard.limitReached({ name: 'other' }, limits), 'rate');
  },

  async 'no span of a rate limit has more starts than it allows'(harness) {
    const node = await harness.addNode(withLimits({ rate: rate(2, 100) }));
    await harness.add('p1 p2 p3 p4 p5');
    await harness.add('g1 g2 g3 g4 g5', { group: 'g' });
    const starts: Record<string, number[]> = { p: [], g: [] };
    await until('all have started', async () => {
      for (const name of namesOf((await node.exchange({ slots: 10 })).claimed))
        starts[name[0]!]!.push((await harness.status(name)).startedAt!);
      return Object.values(starts).flat().length === 10;
    });
    for (const times of Object.values(starts))
      assert.ok(
        times.slice(2).every((at, i) => at - times[i]! >= 100),
        `they started at ${times.join(', ')}`,
      );
  },

  async 'a start counts against a rate limit from the first visit after its job has begun'(harness) {
    const node = await harness.addNode(withLimits({ rate: rate(1, 200) }));
    await harness.add('a b');
    const shard = node.connection.shards[harness.shardIndex]!;
    const exchange = (more: object): Promise<Reply> =>
      shard.exchange({ node: { id: node.profile.id, slots: 0, free: 1, running: 1, ...more } });
    const { claimed, now: claimedAt } = await exchange({ slots: 1 });
    assertJsonEqual(namesOf(claimed), ['a']);
    let begunAt = claimedAt;
    await until('the job has waited', async () => {
      begunAt = (await exchange({ unbegun: true })).now;
      return begunAt > claimedAt + 100;
    });
    await until('the next has started', async () => (await node.claim(1)) === 'b');
    const startedAt = (await harness.status('b')).startedAt!;
    assert.ok(startedAt >= begunAt + 200, `it started ${startedAt - begunAt} ms after the first began`);
  },
};
