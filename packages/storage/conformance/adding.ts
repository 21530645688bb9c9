import assert from 'node:assert/strict';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { codeOf, HOUR, SOON } from './fixtures.ts';
import type { Checks } from './harness.ts';

export const ADDING: Checks = {
  async 'a job is stored and claimed as it was given'(harness) {
    const awkward = 'tab\t line\n "quote" \\ / é 😀';
    const spec = { queue: 'q "1"', priority: -(2 ** 31), group: 'g {é}', maxAttempts: 2 ** 53 - 1, meta: { awkward } };
    const job = harness.job('a "é" {x}', spec, JSON.stringify({ awkward, large: 'x'.repeat(200_000) }));
    const { now, receipts } = await harness.exchange({ batches: [{ jobs: [job] }] });
    assertJsonEqual(receipts, [{}]);
    assertFields((await harness.shard.load([job.id]))[0], { ...job, enqueuedAt: now });
    assertFields((await (await harness.addNode()).exchange({ slots: 1 })).claimed[0], {
      ...job,
      enqueuedAt: now,
      readyAt: now,
    });
  },

  async 'a job notes the node that stored it'(harness) {
    await (await harness.addNode({ name: 'porter' })).exchange({}, { batches: [{ jobs: [harness.job('a')] }] });
    assertFields(await harness.load('a'), { acceptedBy: 'porter' });
  },

  async 'a job with a delay or a time waits for it, by the clock of storage'(harness) {
    const { now, wakeAt } = await harness.exchange({ batches: [{ jobs: [harness.job('a', { delay: HOUR })] }] });
    assert.equal(wakeAt, now + HOUR);
    assertFields(await harness.status('a'), { state: 'scheduled', dueAt: now + HOUR });
    await harness.add('b', { runAt: now + 2 * HOUR });
    assertFields(await harness.status('b'), { state: 'scheduled', dueAt: now + 2 * HOUR });
    await harness.add('past', { runAt: now - 1 });
    await harness.add('soon', { delay: SOON });
    await harness.waitForState('soon', 'ready');
    assert.equal(await (await harness.addNode()).claim(), 'past soon');
  },

  async 'a job that has not started in time fails, and one that has started does not'(harness) {
    const node = await harness.addNode();
    await node.exchange({ slots: 1 }, { batches: [{ jobs: [harness.job('started', { expiresIn: SOON })] }] });
    await harness.add('late', { expiresIn: SOON });
    await harness.waitForState('late', 'failed');
    assert.equal(codeOf((await harness.status('late')).error), 'JOB_EXPIRED');
    await harness.assertStates({ started: 'running' });
    assert.equal(await node.claim(), '');
  },

  async 'an own id is a duplicate while its job is unfinished, and then replaces it'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { ownId: true }, '1');
    await node.claim();
    assertJsonEqual(await harness.add('b a', { ownId: true }, '2'), { duplicates: [[1, harness.id('a')]] });
    assertFields(await harness.load('a'), { args: '1' });
    await node.fail('a');
    assertJsonEqual(await harness.add('a', { ownId: true }, '3'), {});
    assertFields(await harness.load('a'), { args: '3' });
    assertFields(await harness.status('a'), { state: 'ready', error: undefined, failures: undefined });
  },

  async 'a key is held until its job starts'(harness) {
    assertJsonEqual(await harness.add('a b', { key: 'k' }), { duplicates: [[1, harness.id('a')]] });
    await (await harness.addNode()).claim();
    assertJsonEqual(await harness.add('c', { key: 'k' }), {});
    await harness.assertStates({ a: 'running', b: 'gone', c: 'ready' });
  },

  async 'with keyUntilEnd, a key is held until its job ends'(harness) {
    const node = await harness.addNode();
    const spec = { key: 'k', keyUntilEnd: true };
    await harness.add('a', spec);
    await node.claim();
    assertJsonEqual(await harness.add('b', spec), { duplicates: [[0, harness.id('a')]] });
    await node.end('a');
    assertJsonEqual(await harness.add('c', spec), {});
    await harness.command('c', 'cancel');
    assertJsonEqual(await harness.add('d', spec), {});
  },

  async 'a debounced job takes the latest args and waits afresh, up to maxWait'(harness) {
    await harness.add('a', { key: 'k', debounce: { wait: HOUR } }, '1');
    const { enqueuedAt } = (await harness.load('a'))!;
    await until('time has passed', async () => (await harness.exchange()).now > enqueuedAt);
    const { now } = await harness.exchange({
      batches: [{ jobs: [harness.job('b', { key: 'k', debounce: { wait: HOUR } }, '2')] }],
    });
    assertFields(await harness.status('a'), { state: 'scheduled', dueAt: now + HOUR });
    assertJsonEqual(await harness.add('c', { key: 'k', debounce: { wait: HOUR, maxWait: HOUR } }, '3'), {
      duplicates: [[0, harness.id('a')]],
    });
    assertFields(await harness.status('a'), { dueAt: enqueuedAt + HOUR });
    assertFields(await harness.load('a'), { args: '3' });
  },

  async 'a batch that is sent again is skipped, even when its jobs have gone'(harness) {
    const other = (await harness.open()).shards[harness.shardIndex]!;
    const jobs = [harness.job('a', { key: 'k' }), harness.job('b', { key: 'k' })];
    const batch = { jobs, token: { sender: 'app', number: 7 } };
    const { receipts } = await harness.exchange({ batches: [batch] });
    await harness.command('a', 'destroy');
    assertJsonEqual((await other.exchange({ batches: [batch] })).receipts, receipts);
    await other.exchange({ batches: [{ jobs: [harness.job('earlier')], token: { sender: 'app', number: 6 } }] });
    await other.exchange({ batches: [{ jobs: [harness.job('later')], token: { sender: 'app', number: 8 } }] });
    await other.exchange({ batches: [{ jobs: [harness.job('foreign')], token: { sender: 'another', number: 0 } }] });
    await harness.assertStates({ a: 'gone', earlier: 'gone', later: 'ready', foreign: 'ready' });
  },
};
