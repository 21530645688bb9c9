import assert from 'node:assert/strict';
import type { Reply } from '../contract.ts';
import { ATTEMPT, type Checks, HOUR, limited, namesOf, same, type TestNode, until } from './rig.ts';

const rate = (max: number, per = HOUR): { max: number; per: number; name: string } => ({ max, per, name: 'job' });

/** A permit that is kept in another shard may take a moment to come back. */
async function claimsSoon(node: TestNode, expected: string): Promise<void> {
  let names = '';
  await until(`it claims ${expected}`, async () => (names = await node.claim()));
  assert.equal(names, expected);
}

export const LIMITS: Checks = {
  async 'concurrency holds over all nodes, and holds up no other job'(rig) {
    const limits = { concurrency: 2 };
    const [one, two] = [await rig.node(limited(limits)), await rig.node(limited(limits))];
    await rig.add('a b c d');
    assert.equal(await rig.shard.limitReached({ name: 'job' }, limits), undefined);
    same([await one.claim(1), await two.claim()], ['a', 'b']);
    await rig.add('free', { name: 'other' });
    assert.equal(await one.claim(), 'free');
    assert.equal(await rig.shard.limitReached({ name: 'job' }, limits), 'concurrency');
    await one.end('a');
    await claimsSoon(two, 'c');
  },

  async 'a job that waits on a limit does not keep a slot from a later one'(rig) {
    const node = await rig.node(limited({ concurrency: 1 }));
    await rig.add('a b c');
    await node.claim();
    await rig.add('free', { name: 'other' });
    assert.equal(await node.claim(1), 'free');
  },

  async 'every way that a run can stop gives its permit back'(rig) {
    const node = await rig.node(limited({ concurrency: 1 }));
    await rig.add('a b c d e');
    await claimsSoon(node, 'a');
    await node.report('a', { type: 'retry', delay: HOUR });
    await claimsSoon(node, 'b');
    await node.report('b', { type: 'pause', reason: 'why' });
    await claimsSoon(node, 'c');
    await rig.command('c', 'destroy');
    await claimsSoon(node, 'd');
    await node.end('d', {}, [rig.job('child', { name: 'third', parent: rig.id('d') })]);
    await claimsSoon(node, 'e');
    await node.report('e', { type: 'release' });
    await claimsSoon(node, 'e');
    await node.visit({ holding: [] });
    await claimsSoon(node, 'e');
  },

  async "a dead node's permits come back"(rig) {
    const dead = await rig.node({ ...limited({ concurrency: 1 }), lease: 100 });
    const node = await rig.node(limited({ concurrency: 1 }));
    await rig.add('a b');
    await dead.claim();
    await until('the job runs again', async () => {
      for (let shard = 0; shard < rig.shards; shard++) await node.visit({ patrol: true }, {}, shard);
      return (await node.claim()) === 'a';
    });
  },

  async 'limits hold over all shards'(rig) {
    const jobs = [
      { name: 'job', limits: { concurrency: 2 } },
      { name: 'other', limits: { rate: rate(3) } },
    ];
    const nodes = [await rig.node({ jobs }), await rig.node({ jobs })];
    const claims = rig.app.shards.map(async (shard, index) => {
      const batch = ['job', 'other'].flatMap((name) =>
        [1, 2, 3, 4].map((n) => ({ ...rig.job('', { name }), id: rig.id(`${name}${n}`, index) })),
      );
      await shard.exchange({ batches: [{ jobs: batch }] });
      return Promise.all(nodes.map((node) => node.visit({ slots: 8 }, {}, index)));
    });
    const started = (await Promise.all(claims)).flat().flatMap(({ claimed }) => claimed.map(({ spec }) => spec.name));
    same(started.toSorted(), ['job', 'job', 'other', 'other', 'other']);
  },

  async 'limits count by group'(rig) {
    const jobs = [
      { name: 'job', limits: { concurrency: 2 } },
      { name: 'other', limits: { rate: rate(1) } },
    ];
    const node = await rig.node({ jobs });
    for (const group of ['a', 'b']) await rig.add(`${group}1 ${group}2 ${group}3`, { group });
    assert.equal(await node.claim(), 'a1 b1 a2 b2');
    await node.end('b1');
    assert.equal(await node.claim(), 'b3');
    for (const group of ['c', 'd']) await rig.add(`${group}1 ${group}2`, { name: 'other', group });
    assert.equal(await node.claim(), 'c1 d1');
    assert.equal(await rig.shard.limitReached({ name: 'job', group: 'a' }, { concurrency: 2 }), 'concurrency');
    assert.equal(await rig.shard.limitReached({ name: 'job', group: 'z' }, { concurrency: 2 }), undefined);
  },

  async 'with concurrency 1 a group runs in order, retries included'(rig) {
    const node = await rig.node(limited({ concurrency: 1 }));
    await rig.add('a b', { group: 'g' });
    await node.claim();
    await node.report('a', { type: 'retry', delay: HOUR, attempt: ATTEMPT });
    assert.equal(await node.claim(), '');
    await rig.command('a', 'runNow');
    assert.equal(await node.claim(), 'a');
    await node.fail('a');
    assert.equal(await node.claim(), 'b');
  },

  async 'a rate limit counts starts over all nodes and all jobs that share its name'(rig) {
    const limits = { rate: rate(2) };
    const jobs = ['job', 'other'].map((name) => ({ name, limits }));
    const [one, two] = [await rig.node({ jobs }), await rig.node({ jobs })];
    await rig.add('a');
    await rig.add('b c', { name: 'other' });
    assert.equal(await one.claim(1), 'a');
    await one.end('a');
    assert.equal(await two.claim(), 'b');
    const { claimed, now, wakeAt = Infinity } = await one.visit({ slots: 1 });
    same(claimed, []);
    assert.ok(wakeAt > now && wakeAt <= now + HOUR + 1, 'wakeAt is no later than when the limit has room');
    assert.equal(await rig.shard.limitReached({ name: 'other' }, limits), 'rate');
  },

  async 'no span of a rate limit has more starts than it allows'(rig) {
    const node = await rig.node(limited({ rate: rate(2, 100) }));
    await rig.add('p1 p2 p3 p4 p5');
    await rig.add('g1 g2 g3 g4 g5', { group: 'g' });
    const starts: Record<string, number[]> = { p: [], g: [] };
    await until('all have started', async () => {
      for (const name of namesOf((await node.visit({ slots: 10 })).claimed))
        starts[name[0]!]!.push((await rig.status(name)).startedAt!);
      return Object.values(starts).flat().length === 10;
    });
    for (const times of Object.values(starts))
      assert.ok(
        times.slice(2).every((at, i) => at - times[i]! >= 100),
        `they started at ${times.join(', ')}`,
      );
  },

  async 'a start counts against a rate limit from the first visit after its job has begun'(rig) {
    const node = await rig.node(limited({ rate: rate(1, 200) }));
    await rig.add('a b');
    const shard = node.connection.shards[rig.index]!;
    const visit = (more: object): Promise<Reply> =>
      shard.exchange({ node: { id: node.profile.id, slots: 0, free: 1, running: 1, ...more } });
    const { claimed, now: claimedAt } = await visit({ slots: 1 });
    same(namesOf(claimed), ['a']);
    let begunAt = claimedAt;
    await until('the job has waited', async () => (begunAt = (await visit({ unbegun: true })).now) > claimedAt + 100);
    await until('the next has started', async () => (await node.claim(1)) === 'b');
    const startedAt = (await rig.status('b')).startedAt!;
    assert.ok(startedAt >= begunAt + 200, `it started ${startedAt - begunAt} ms after the first began`);
  },
};
