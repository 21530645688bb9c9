// Jobs that wait for other jobs: the prerequisites in a flow, and a parent's children.
import assert from 'node:assert/strict';
import type { Need, NewJob } from '../../core/index.ts';
import { assertFields, assertJsonEqual } from './assertions.ts';
import { codeOf, HOUR } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';

export const all = (...of: Need[]): Need => ({ any: false, of });
const any = (...of: Need[]): Need => ({ any: true, of });
export const child = (harness: Harness, name: string, parent: string): NewJob =>
  harness.job(name, { parent: harness.id(parent) });

export const FAMILIES: Checks = {
  async 'a job of a flow waits for all that it needs'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'a', queue: 'q' }, d: { needs: all('b', 'c') } });
    assertJsonEqual(await harness.shard.needs([harness.id('a'), harness.id('d')]), [
      [],
      [harness.id('b'), harness.id('c')],
    ]);
    assert.equal(await node.claim(), 'a');
    await node.end('a');
    assert.equal(await node.claim(), 'b c');
    await node.end('b');
    await harness.assertStates({ d: 'waiting' });
    await node.end('c');
    assertFields((await node.exchange({ slots: 1 })).claimed[0]?.status, { hasNeeds: true });
  },

  async 'nested gates open at the first way through, and a delay still applies'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({
      a: {},
      b: {},
      c: {},
      d: { needs: all(any('a', 'b'), 'c') },
      e: { needs: 'b', delay: HOUR },
    });
    await node.claim();
    await node.fail('a');
    await node.end('c');
    await harness.assertStates({ d: 'waiting', e: 'waiting' });
    await node.end('b');
    await harness.assertStates({ d: 'ready', e: 'scheduled' });
  },

  async 'a failure fails those that can then never run, naming it, unless they run on failure'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'b' }, d: { needs: 'a', runOnFailure: true } });
    await node.claim();
    await node.fail('a');
    await harness.assertStates({ b: 'failed', c: 'failed', d: 'ready' });
    const { error } = await harness.status('b');
    assert.equal(codeOf(error), 'NEED_FAILED');
    assert.ok(error!.includes(harness.id('a')), 'the error names the prerequisite');
    assert.equal(await harness.command('b', 'retry'), false);
  },

  async 'a cancel cancels those that can then never run, and a destroy fails them'(harness) {
    await harness.addFlow({ a: {}, z: {}, b: { needs: 'a', runOnFailure: true }, c: { needs: any('b', 'z') } });
    await harness.command('a', 'cancel');
    await harness.assertStates({ b: 'cancelled', c: 'waiting' });
    await harness.command('z', 'destroy');
    await harness.assertStates({ c: 'failed' });
  },

  async 'a long chain is cancelled to its end'(harness) {
    const chain = Array.from({ length: 2000 }, (_, n) => [`j${n}`, n > 0 ? { needs: `j${n - 1}` } : {}] as const);
    await harness.addFlow(Object.fromEntries(chain));
    await harness.command('j0', 'cancel');
    await harness.assertStates({ j1999: 'cancelled' });
  },

  async 'a prerequisite counts once, however often it is run'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { name: 'third' }, c: { needs: all('a', 'b') } });
    for (let run = 0; run < 2; run++) {
      assert.equal(await node.claim(), 'a');
      await node.end('a');
      await harness.command('a', 'retry');
    }
    await harness.assertStates({ c: 'waiting' });
  },

  async "a prerequisite's result lasts until its dependents end"(harness) {
    harness.retention = { completed: true };
    const node = await harness.addNode();
    await harness.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'a' } });
    await node.claim();
    await node.end('a', { result: '7' });
    await node.claim();
    await node.end('b');
    assertFields(await harness.status('a'), { state: 'completed', result: '7' });
    await node.end('c');
    await harness.assertStates({ a: 'gone', b: 'gone', c: 'gone' });
  },

  async 'a flow with a duplicate is refused whole'(harness) {
    await harness.add('taken', { ownId: true, key: 'k' });
    for (const clash of [
      { taken: { ownId: true } },
      { b: { key: 'k' } },
      { b: { key: 'x' }, c: { key: 'x' } },
    ] as object[])
      assert.equal(codeOf((await harness.addFlow({ a: {}, ...clash })).refused), 'DUPLICATE_JOB');
    await harness.assertStates({ a: 'gone', b: 'gone', c: 'gone' });
  },

  async 'a parent ends, for its dependents too, once all its descendants have'(harness) {
    const node = await harness.addNode();
    await harness.addFlow({ a: { replyTo: 'app' }, after: { needs: 'a' } });
    await node.claim();
    await node.end('a', { result: '7' }, [child(harness, 'b', 'a')]);
    assert.equal(await node.claim(), 'b');
    await node.end('b', {}, [child(harness, 'c', 'b')]);
    await harness.assertStates({ a: 'waiting', b: 'waiting', after: 'waiting' });
    assertJsonEqual(await harness.shard.mail('app'), []);
    await node.claim();
    assertFields((await node.end('c')).notices[0], { id: harness.id('a'), state: 'completed', value: '7' });
    await harness.assertStates({ a: 'completed', b: 'completed', after: 'ready' });
  },

  async 'a parent fails if a child failed, once the others have ended'(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    await node.claim();
    await node.end('a', {}, [child(harness, 'b', 'a'), child(harness, 'c', 'a')]);
    await node.claim();
    await node.fail('b');
    await harness.assertStates({ a: 'waiting' });
    await node.end('c');
    await harness.assertStates({ a: 'failed' });
    assert.equal(codeOf((await harness.status('a')).error), 'CHILD_FAILED');
  },

  async "a step's children are stored with it, and a duplicate child is not waited for"(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    await node.claim();
    await harness.add('twin', { name: 'third', key: 'k' });
    const spawns = [child(harness, 'b', 'a'), harness.job('c', { name: 'third', key: 'k', parent: harness.id('a') })];
    await node.report('a', { type: 'step', spawns, step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
    assert.equal(await node.claim(), 'b');
    await node.end('b');
    await harness.assertStates({ a: 'running', c: 'gone' });
    await node.end('a');
    await harness.assertStates({ a: 'completed' });
  },

  async 'a child is no duplicate of a job that an earlier report of the same exchange ended'(harness) {
    const node = await harness.addNode();
    await harness.add('a twin', { ownId: true });
    await node.claim();
    const ending = { state: 'completed', result: '1' } as const;
    const spawns = [harness.job('twin', { ownId: true, parent: harness.id('a') })];
    await node.exchange({
      reports: [
        { id: harness.id('twin'), type: 'end', ending },
        { id: harness.id('a'), type: 'end', ending, spawns },
      ],
    });
    await harness.assertStates({ a: 'waiting', twin: 'ready' });
  },

  async 'cancelling a parent cancels its descendants'(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    await node.claim();
    await node.end('a', {}, [child(harness, 'b', 'a')]);
    await node.claim();
    await node.end('b', {}, [child(harness, 'c', 'b')]);
    await harness.command('a', 'cancel');
    await harness.assertStates({ a: 'cancelled', b: 'cancelled', c: 'cancelled' });
  },
};
