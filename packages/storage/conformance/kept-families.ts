// The feature `transitions`: a flow's inputs and a parent's outcome through a retry by hand and a removal.
import assert from 'node:assert/strict';
import { BUCKET } from '../rules.ts';
import { assertFields } from './assertions.ts';
import { all, child } from './families.ts';
import { codeOf, HOUR } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

const CLEAR = { type: 'destroy', onceUnneeded: true } as const;

/** `a` has completed with 7, and `b`, which needs it, is running. Completed jobs are removed unless they are needed. */
async function runningB(harness: Harness, spec = {}): Promise<TestNode> {
  harness.retention = { completed: true, failed: false, cancelled: false };
  const node = await harness.addNode();
  await harness.addFlow({ a: {}, b: { needs: 'a', ...spec } });
  await node.claim();
  await node.end('a', { result: '7' });
  assert.equal(await node.claim(), 'b');
  return node;
}

/** `p` has returned 7, and waits for its children `a` and `b`, which are running. */
async function runningChildren(harness: Harness): Promise<TestNode> {
  const node = await harness.addNode();
  await harness.add('p');
  await node.claim();
  await node.end('p', { result: '7' }, [child(harness, 'a', 'p'), child(harness, 'b', 'p')]);
  assert.equal(await node.claim(), 'a b');
  return node;
}

/** `p` has failed, because `a` did. `b` has completed. */
async function failedParent(harness: Harness): Promise<TestNode> {
  const node = await runningChildren(harness);
  await node.fail('a');
  await node.end('b');
  assert.equal(codeOf((await harness.status('p')).error), 'CHILD_FAILED');
  return node;
}

export const KEPT_FAMILIES: Checks = {
  async 'a job that failed or was cancelled has its inputs when it is retried'(harness) {
    const node = await runningB(harness);
    for (const end of [() => node.fail('b'), () => harness.command('b', 'cancel')]) {
      await end();
      assert.equal(await harness.command('b', 'retry'), true);
      assert.equal(await node.claim(), 'b');
      assertFields(await harness.status('a'), { state: 'completed', result: '7' });
    }
    await node.end('b');
    await harness.assertStates({ a: 'gone', b: 'gone' });
  },

  async 'a kept job holds its inputs until it is removed'(harness) {
    const node = await runningB(harness, { keep: HOUR });
    await node.end('b');
    await harness.assertStates({ a: 'completed', b: 'completed' });
    await harness.command('b', 'destroy');
    await harness.assertStates({ a: 'gone' });
  },

  async 'a job that retention removes lets its inputs go'(harness) {
    const node = await runningB(harness);
    harness.retention = { completed: true, failed: { keep: 1 } };
    await node.fail('b');
    await harness.assertStates({ a: 'completed' });
    await harness.add('later');
    await node.claim();
    await node.fail('later');
    await harness.waitForState('a', 'gone');
  },

  async 'an input outlasts a second run of its job that fails'(harness) {
    const node = await runningB(harness);
    await harness.command('a', 'retry');
    assert.equal(await node.claim(), 'a');
    assertFields(await harness.status('a'), { result: '7' });
    await node.fail('a');
    assertFields(await harness.status('a'), { state: 'failed', result: '7' });
  },

  async 'a prerequisite that is retried counts as unfinished again'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: {}, c: { needs: all('a', 'b') } });
    await node.claim();
    await node.end('a');
    await harness.command('a', 'retry');
    await node.end('b');
    assert.equal(await node.claim(), 'a');
    await node.end('a');
    assert.equal(await node.claim(), 'c');
  },

  async 'a job that failed for its prerequisite can be retried once that has been'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'b' } });
    await node.claim();
    await node.fail('a');
    assert.equal(await harness.command('b', 'retry'), false);
    await harness.command('a', 'retry');
    assert.equal(await harness.command('b', 'retry'), true);
    for (const name of ['a', 'b']) {
      assert.equal(await node.claim(), name);
      await node.end(name);
    }
    await harness.assertStates({ c: 'failed' });
    assert.equal(await harness.command('c', 'retry'), true);
    assert.equal(await node.claim(), 'c');
  },

  async 'with onceUnneeded, an input is destroyed only after the last job that needs it'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: {}, c: { needs: all('a', 'b'), runOnFailure: true } });
    await node.claim();
    await node.end('a');
    await node.fail('b');
    for (const name of ['a', 'b']) assert.equal(await harness.command(name, CLEAR), false);
    await harness.assertStates({ a: 'completed', b: 'failed', c: 'ready' });
    assert.equal(await harness.command('c', CLEAR), true);
    await harness.assertStates({ a: 'gone', b: 'gone', c: 'gone' });
  },

  async 'with onceUnneeded, a failure that is no input is destroyed at once'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { needs: 'a' } });
    await node.claim();
    await node.fail('a');
    assert.equal(await harness.command('a', CLEAR), true);
    await harness.assertStates({ a: 'gone', b: 'failed' });
  },

  async 'a parent completes if its failed child is retried and completes in time'(harness) {
    const node = await runningChildren(harness);
    await node.fail('a');
    await harness.command('a', 'retry');
    await node.end('b');
    await harness.assertStates({ p: 'waiting' });
    await node.claim();
    await node.end('a');
    assertFields(await harness.status('p'), { state: 'completed', result: '7' });
  },

  async 'a retried parent runs only its failed children again'(harness) {
    const node = await failedParent(harness);
    await harness.command('p', 'retry');
    assert.equal(await harness.command('a', 'retry'), false);
    assert.equal(await node.claim(), 'a');
    await node.fail('a');
    await harness.assertStates({ p: 'failed' });
    await harness.command('p', 'retry');
    assert.equal(await node.claim(), 'a');
    await node.end('a');
    assertFields(await harness.status('p'), { state: 'completed', result: '7' });
  },

  async 'a parent that is retried after its child waits for that child'(harness) {
    const node = await failedParent(harness);
    await harness.command('a', 'retry');
    await harness.command('p', 'retry');
    assert.equal(await node.claim(), 'a');
    await node.end('a');
    assertFields(await harness.status('p'), { state: 'completed', result: '7' });
  },

  async 'a parent that is retried after its child has completed does not run'(harness) {
    const node = await failedParent(harness);
    await harness.command('a', 'retry');
    await node.claim();
    await node.end('a');
    await harness.assertStates({ p: 'failed' });
    await harness.command('p', 'retry');
    assertFields(await harness.status('p'), { state: 'completed', result: '7' });
  },

  async 'a retry goes down the generations to the job that failed'(harness) {
    const node = await runningChildren(harness);
    await node.end('b');
    await node.end('a', {}, [child(harness, 'leaf', 'a')]);
    await node.claim();
    await node.fail('leaf');
    await harness.command('p', 'retry');
    await harness.assertStates({ p: 'waiting', a: 'waiting', b: 'completed' });
    assert.equal(await node.claim(), 'leaf');
    await node.end('leaf');
    await harness.assertStates({ p: 'completed', a: 'completed' });
  },

  async 'a parent whose failed children are gone runs again, and counts only its new ones'(harness) {
    const node = await failedParent(harness);
    await harness.command('a', 'destroy');
    await harness.command('p', 'retry');
    assert.equal(await node.claim(), 'p');
    await node.end('p', {}, [child(harness, 'c', 'p')]);
    await harness.command('b', 'retry');
    await node.claim();
    await node.fail('b');
    await node.end('c');
    await harness.assertStates({ p: 'completed' });
  },

  async 'history counts an uncounted ending once, as what its children make of it'(harness) {
    const node = await harness.addNode();
    await harness.add('p q');
    await node.claim();
    await node.end('p', { uncounted: true }, [child(harness, 'a', 'p')]);
    const { now } = await node.end('q', { uncounted: true }, [child(harness, 'b', 'q')]);
    const hours = [-1, 0, 1].map((n) => now - (now % BUCKET.hour) + n * BUCKET.hour);
    const counted = async (): Promise<number[]> => {
      const tallies = (await harness.shard.history('hour', hours)).flat();
      return (['completed', 'failed'] as const).map((figure) => tallies.reduce((sum, each) => sum + each[figure], 0));
    };
    await node.claim();
    assert.deepEqual(await counted(), [0, 0]);
    await node.end('a');
    await node.fail('b');
    assert.deepEqual(await counted(), [1, 1]);
  },
};
