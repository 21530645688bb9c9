// The feature `transitions`: order and limits through a release, a crash, a pause, a cancel and a changed definition.
import assert from 'node:assert/strict';
import type { Reply } from '../contract.ts';
import { UNCONFIRMED_START } from '../rules.ts';
import { assertJsonEqual, until } from './assertions.ts';
import { ATTEMPT, HOUR, namesOf, withLimits } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import { claimsSoon, rate } from './limits.ts';
import { declared } from './schedules.ts';
import type { TestNode } from './test-node.ts';

const SERIAL = withLimits({ concurrency: 1 });

/** A node whose run of `a` has been cancelled, and whose handler goes on. `b` waits for the permit. */
async function stoppingA(harness: Harness, group: string | undefined): Promise<TestNode> {
  const node = await harness.connectNode(SERIAL);
  node.stopping = [];
  await node.join();
  await harness.add('a b', { group });
  await claimsSoon(node, 'a');
  await harness.command('a', 'cancel');
  node.stopping = [harness.id('a')];
  return node;
}

async function keepsPermitWhileStopping(harness: Harness, group?: string): Promise<void> {
  const other = await harness.addNode(SERIAL);
  const node = await stoppingA(harness, group);
  assert.equal(await other.claim(), '');
  assertJsonEqual((await node.exchange()).revoked, [harness.id('a')]);
  assertJsonEqual([await node.claim(), await other.claim()], ['', '']);
  node.stopping = [];
  await node.exchange();
  await claimsSoon(other, 'b');
}

export const KEPT_ORDER: Checks = {
  async 'jobs that are released one by one, in any order, go oldest first'(harness) {
    const node = await harness.addNode();
    await harness.add('a b c d e');
    for (const order of ['abcd', 'bdac', 'dcba']) {
      assert.equal(await node.claim(4), 'a b c d');
      for (const name of order) await node.report(name, { type: 'release' });
    }
    assert.equal(await node.claim(), 'a b c d e');
  },

  async 'the jobs of two nodes that die in turn go oldest first'(harness) {
    const survivor = await harness.addNode();
    const [first, second] = [await harness.addNode(), await harness.addNode()];
    await harness.add('a b c d e', { group: 'g' });
    assertJsonEqual([await first.claim(1), await second.claim(2), await first.claim(1)], ['a', 'b c', 'd']);
    for (const node of [first, second]) {
      await node.exchange({ join: { ...node.profile, lease: 100 } });
      await survivor.patrolUntilDead(node);
    }
    assert.equal(await survivor.claim(), 'a b c d e');
  },

  async 'a paused job keeps the turn of its ordered group until it ends'(harness) {
    const node = await harness.addNode(SERIAL);
    await harness.add('a b c', { group: 'g' });
    await node.claim();
    await node.report('a', { type: 'pause', reason: 'why' });
    assert.equal(await node.claim(), '');
    await harness.command('a', { type: 'resume' });
    assert.equal(await node.claim(), 'a');
    await node.report('a', { type: 'pause', reason: 'why' });
    await harness.command('a', 'cancel');
    assert.equal(await node.claim(), 'b');
  },

  async 'a schedule that is declared again between attempts keeps the turn of its ordered group'(harness) {
    const node = await harness.addNode(SERIAL);
    await harness.add('a', declared('one', { group: 'g' }));
    await harness.add('b', { group: 'g' });
    await node.claim();
    await node.report('a', { type: 'retry', delay: HOUR, attempt: ATTEMPT });
    await harness.add('a', declared('two', { group: 'g' }));
    assert.equal(await node.claim(), '');
    await harness.command('a', 'runNow');
    assert.equal(await node.claim(), 'a');
  },

  'a cancelled job keeps its permit while its node lists it as stopping': (harness) =>
    keepsPermitWhileStopping(harness),

  "a cancelled job keeps its group's turn while its node lists it as stopping": (harness) =>
    keepsPermitWhileStopping(harness, 'g'),

  async 'the permit of a stopping job comes back when its node leaves'(harness) {
    const other = await harness.addNode(SERIAL);
    const node = await stoppingA(harness, undefined);
    await node.exchange();
    for (const index of node.connection.shards.keys()) await node.exchange({ leave: true }, {}, index);
    await claimsSoon(other, 'b');
  },

  async "a job that is handed back with keepsTurn holds its group's turn, and then goes first"(harness) {
    const [node, other] = [await harness.addNode(SERIAL), await harness.addNode(SERIAL)];
    await harness.add('a b', { group: 'g' });
    await node.claim();
    await node.report('a', { type: 'retry', delay: HOUR, keepsTurn: true });
    assert.equal(await other.claim(), '');
    await harness.command('a', 'runNow');
    assert.equal(await other.claim(), 'a');
  },

  async 'a job that is handed back with keepsTurn holds its permit until it is due, though its node leaves'(harness) {
    const [node, other] = [await harness.addNode(SERIAL), await harness.addNode(SERIAL)];
    await harness.add('a b');
    await claimsSoon(node, 'a');
    const delay = 500;
    const { now: handedBackAt } = await node.report('a', { type: 'retry', delay, keepsTurn: true });
    for (const index of node.connection.shards.keys()) await node.exchange({ leave: true }, {}, index);
    await until('the permit comes back', async () => (await other.claim()) !== '');
    assert.ok((await other.exchange()).now >= handedBackAt + delay, 'the permit came back early');
  },

  async 'a looser rate limit frees the groups that waited on the old one'(harness) {
    const old = await harness.addNode(withLimits({ rate: rate(1) }));
    await harness.add('a b c', { group: 'g' });
    assertJsonEqual([await old.claim(), await old.claim()], ['a', '']);
    const fresh = await harness.addNode(withLimits({ rate: rate(100) }));
    assert.equal(await fresh.claim(1), 'b');
    // In a rolling deploy, the old node meets its limit again before it goes.
    assert.equal(await old.claim(), '');
    await old.end('a');
    await old.exchange({ leave: true });
    assert.equal(await fresh.claim(), 'c');
  },

  async 'a job that its node has yet to begin holds its place in a rate limit'(harness) {
    const node = await harness.addNode(withLimits({ rate: rate(1, 50) }));
    await harness.add('a b');
    const shard = node.connection.shards[harness.shardIndex]!;
    const claim = (): Promise<Reply> =>
      shard.exchange({ node: { id: node.profile.id, slots: 1, free: 1, running: 0, unbegun: true } });
    const { claimed, now: claimedAt } = await claim();
    assertJsonEqual(namesOf(claimed), ['a']);
    await until('the place would have lapsed without word from the node', async () => {
      const reply = await claim();
      assertJsonEqual(reply.claimed, []);
      return reply.now > claimedAt + UNCONFIRMED_START + 200;
    });
    await claimsSoon(node, 'b');
  },

  async 'a claim takes no job of a priority worse than worstPriority'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { priority: 1 });
    await harness.add('b', { priority: 1, group: 'g' });
    await harness.add('c');
    await harness.add('d', { priority: -1 });
    assertJsonEqual(namesOf((await node.exchange({ slots: 9, worstPriority: 0 })).claimed), ['d', 'c']);
    await harness.assertStates({ a: 'ready', b: 'ready' });
  },

  async 'a debounced job keeps its place once maxWait has passed'(harness) {
    const node = await harness.addNode();
    const spec = { key: 'k', debounce: { wait: HOUR, maxWait: 1 } };
    await harness.add('a', spec, '1');
    await harness.add('twin', spec, '2');
    await until('maxWait has passed', async () => {
      await harness.add('twin', spec, '2');
      return (await harness.status('a')).state === 'ready';
    });
    await harness.add('b');
    await harness.add('twin', spec, '3');
    const { claimed } = await node.exchange({ slots: 9 });
    assertJsonEqual([namesOf(claimed), claimed[0]!.args], [['a', 'b'], '3']);
  },
};
