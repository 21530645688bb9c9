import assert from 'node:assert/strict';
import { type Checks, codeOf, has, HOUR, same, SOON, until } from './rig.ts';

export const ADDING: Checks = {
  async 'a job is stored and claimed as it was given'(rig) {
    const awkward = 'tab\t line\n "quote" \\ / é 😀';
    const spec = { queue: 'q "1"', priority: -(2 ** 31), group: 'g {é}', maxAttempts: 2 ** 53 - 1, meta: { awkward } };
    const job = rig.job('a "é" {x}', spec, JSON.stringify({ awkward, large: 'x'.repeat(200_000) }));
    const { now, receipts } = await rig.send({ batches: [{ jobs: [job] }] });
    same(receipts, [{}]);
    has((await rig.shard.load([job.id]))[0], { ...job, enqueuedAt: now });
    has((await (await rig.node()).visit({ slots: 1 })).claimed[0], { ...job, enqueuedAt: now, readyAt: now });
  },

  async 'a job notes the node that stored it'(rig) {
    await (await rig.node({ name: 'porter' })).visit({}, { batches: [{ jobs: [rig.job('a')] }] });
    has(await rig.load('a'), { acceptedBy: 'porter' });
  },

  async 'a job with a delay or a time waits for it, by the clock of storage'(rig) {
    const { now, wakeAt } = await rig.send({ batches: [{ jobs: [rig.job('a', { delay: HOUR })] }] });
    assert.equal(wakeAt, now + HOUR);
    has(await rig.status('a'), { state: 'scheduled', dueAt: now + HOUR });
    await rig.add('b', { runAt: now + 2 * HOUR });
    has(await rig.status('b'), { state: 'scheduled', dueAt: now + 2 * HOUR });
    await rig.add('past', { runAt: now - 1 });
    await rig.add('soon', { delay: SOON });
    await rig.reach('soon', 'ready');
    assert.equal(await (await rig.node()).claim(), 'past soon');
  },

  async 'a job that has not started in time fails, and one that has started does not'(rig) {
    const node = await rig.node();
    await node.visit({ slots: 1 }, { batches: [{ jobs: [rig.job('started', { expiresIn: SOON })] }] });
    await rig.add('late', { expiresIn: SOON });
    await rig.reach('late', 'failed');
    assert.equal(codeOf((await rig.status('late')).error), 'JOB_EXPIRED');
    await rig.expect({ started: 'running' });
    assert.equal(await node.claim(), '');
  },

  async 'an own id is a duplicate while its job is unfinished, and then replaces it'(rig) {
    const node = await rig.node();
    await rig.add('a', { ownId: true }, '1');
    await node.claim();
    same(await rig.add('b a', { ownId: true }, '2'), { duplicates: [[1, rig.id('a')]] });
    has(await rig.load('a'), { args: '1' });
    await node.fail('a');
    same(await rig.add('a', { ownId: true }, '3'), {});
    has(await rig.load('a'), { args: '3' });
    has(await rig.status('a'), { state: 'ready', error: undefined, failures: undefined });
  },

  async 'a key is held until its job starts'(rig) {
    same(await rig.add('a b', { key: 'k' }), { duplicates: [[1, rig.id('a')]] });
    await (await rig.node()).claim();
    same(await rig.add('c', { key: 'k' }), {});
    await rig.expect({ a: 'running', b: 'gone', c: 'ready' });
  },

  async 'with keyUntilEnd, a key is held until its job ends'(rig) {
    const node = await rig.node();
    const spec = { key: 'k', keyUntilEnd: true };
    await rig.add('a', spec);
    await node.claim();
    same(await rig.add('b', spec), { duplicates: [[0, rig.id('a')]] });
    await node.end('a');
    same(await rig.add('c', spec), {});
    await rig.command('c', 'cancel');
    same(await rig.add('d', spec), {});
  },

  async 'a debounced job takes the latest args and waits afresh, up to maxWait'(rig) {
    await rig.add('a', { key: 'k', debounce: { wait: HOUR } }, '1');
    const { enqueuedAt } = (await rig.load('a'))!;
    await until('time has passed', async () => (await rig.send()).now > enqueuedAt);
    const { now } = await rig.send({
      batches: [{ jobs: [rig.job('b', { key: 'k', debounce: { wait: HOUR } }, '2')] }],
    });
    has(await rig.status('a'), { state: 'scheduled', dueAt: now + HOUR });
    same(await rig.add('c', { key: 'k', debounce: { wait: HOUR, maxWait: HOUR } }, '3'), {
      duplicates: [[0, rig.id('a')]],
    });
    has(await rig.status('a'), { dueAt: enqueuedAt + HOUR });
    has(await rig.load('a'), { args: '3' });
  },

  async 'a batch that is sent again is skipped, even when its jobs have gone'(rig) {
    const other = (await rig.open()).shards[rig.index]!;
    const jobs = [rig.job('a', { key: 'k' }), rig.job('b', { key: 'k' })];
    const batch = { jobs, token: { sender: 'app', number: 7 } };
    const { receipts } = await rig.send({ batches: [batch] });
    await rig.command('a', 'destroy');
    same((await other.exchange({ batches: [batch] })).receipts, receipts);
    await other.exchange({ batches: [{ jobs: [rig.job('earlier')], token: { sender: 'app', number: 6 } }] });
    await other.exchange({ batches: [{ jobs: [rig.job('later')], token: { sender: 'app', number: 8 } }] });
    await other.exchange({ batches: [{ jobs: [rig.job('foreign')], token: { sender: 'another', number: 0 } }] });
    await rig.expect({ a: 'gone', earlier: 'gone', later: 'ready', foreign: 'ready' });
  },
};
