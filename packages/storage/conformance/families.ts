import assert from 'node:assert/strict';
import type { Need, NewJob } from '../../core/index.ts';
import { type Checks, codeOf, has, HOUR, type Rig, same } from './rig.ts';

const all = (...of: Need[]): Need => ({ any: false, of });
const any = (...of: Need[]): Need => ({ any: true, of });
const child = (rig: Rig, name: string, parent: string): NewJob => rig.job(name, { parent: rig.id(parent) });

export const FAMILIES: Checks = {
  async 'a job of a flow waits for all that it needs'(rig) {
    const node = await rig.node();
    await rig.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'a', queue: 'q' }, d: { needs: all('b', 'c') } });
    same(await rig.shard.needs([rig.id('a'), rig.id('d')]), [[], [rig.id('b'), rig.id('c')]]);
    assert.equal(await node.claim(), 'a');
    await node.end('a');
    assert.equal(await node.claim(), 'b c');
    await node.end('b');
    await rig.expect({ d: 'waiting' });
    await node.end('c');
    has((await node.visit({ slots: 1 })).claimed[0]?.status, { hasNeeds: true });
  },

  async 'nested gates open at the first way through, and a delay still applies'(rig) {
    const node = await rig.node();
    await rig.addFlow({ a: {}, b: {}, c: {}, d: { needs: all(any('a', 'b'), 'c') }, e: { needs: 'b', delay: HOUR } });
    await node.claim();
    await node.fail('a');
    await node.end('c');
    await rig.expect({ d: 'waiting', e: 'waiting' });
    await node.end('b');
    await rig.expect({ d: 'ready', e: 'scheduled' });
  },

  async 'a failure fails those that can then never run, naming it, unless they run on failure'(rig) {
    const node = await rig.node();
    await rig.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'b' }, d: { needs: 'a', runOnFailure: true } });
    await node.claim();
    await node.fail('a');
    await rig.expect({ b: 'failed', c: 'failed', d: 'ready' });
    const { error } = await rig.status('b');
    assert.equal(codeOf(error), 'NEED_FAILED');
    assert.ok(error!.includes(rig.id('a')), 'the error names the prerequisite');
    assert.equal(await rig.command('b', 'retry'), false);
  },

  async 'a cancel cancels those that can then never run, and a destroy fails them'(rig) {
    await rig.addFlow({ a: {}, z: {}, b: { needs: 'a', runOnFailure: true }, c: { needs: any('b', 'z') } });
    await rig.command('a', 'cancel');
    await rig.expect({ b: 'cancelled', c: 'waiting' });
    await rig.command('z', 'destroy');
    await rig.expect({ c: 'failed' });
  },

  async 'a long chain is cancelled to its end'(rig) {
    const chain = Array.from({ length: 2000 }, (_, n) => [`j${n}`, n > 0 ? { needs: `j${n - 1}` } : {}] as const);
    await rig.addFlow(Object.fromEntries(chain));
    await rig.command('j0', 'cancel');
    await rig.expect({ j1999: 'cancelled' });
  },

  async 'a prerequisite counts once, however often it is run'(rig) {
    const node = await rig.node();
    await rig.addFlow({ a: {}, b: { name: 'third' }, c: { needs: all('a', 'b') } });
    for (let run = 0; run < 2; run++) {
      assert.equal(await node.claim(), 'a');
      await node.end('a');
      await rig.command('a', 'retry');
    }
    await rig.expect({ c: 'waiting' });
  },

  async "a prerequisite's result lasts until its dependents end"(rig) {
    rig.retention = { completed: true };
    const node = await rig.node();
    await rig.addFlow({ a: {}, b: { needs: 'a' }, c: { needs: 'a' } });
    await node.claim();
    await node.end('a', { result: '7' });
    await node.claim();
    await node.end('b');
    has(await rig.status('a'), { state: 'completed', result: '7' });
    await node.end('c');
    await rig.expect({ a: 'gone', b: 'gone', c: 'gone' });
  },

  async 'a flow with a duplicate is refused whole'(rig) {
    await rig.add('taken', { ownId: true, key: 'k' });
    for (const clash of [
      { taken: { ownId: true } },
      { b: { key: 'k' } },
      { b: { key: 'x' }, c: { key: 'x' } },
    ] as object[])
      assert.equal(codeOf((await rig.addFlow({ a: {}, ...clash })).refused), 'DUPLICATE_JOB');
    await rig.expect({ a: 'gone', b: 'gone', c: 'gone' });
  },

  async 'a parent ends, for its dependents too, once all its descendants have'(rig) {
    const node = await rig.node();
    await rig.addFlow({ a: { replyTo: 'app' }, after: { needs: 'a' } });
    await node.claim();
    await node.end('a', { result: '7' }, [child(rig, 'b', 'a')]);
    assert.equal(await node.claim(), 'b');
    await node.end('b', {}, [child(rig, 'c', 'b')]);
    await rig.expect({ a: 'waiting', b: 'waiting', after: 'waiting' });
    same(await rig.shard.mail('app'), []);
    await node.claim();
    has((await node.end('c')).notices[0], { id: rig.id('a'), state: 'completed', value: '7' });
    await rig.expect({ a: 'completed', b: 'completed', after: 'ready' });
  },

  async 'a parent fails if a child failed, once the others have ended'(rig) {
    const node = await rig.node();
    await rig.add('a');
    await node.claim();
    await node.end('a', {}, [child(rig, 'b', 'a'), child(rig, 'c', 'a')]);
    await node.claim();
    await node.fail('b');
    await rig.expect({ a: 'waiting' });
    await node.end('c');
    await rig.expect({ a: 'failed' });
    assert.equal(codeOf((await rig.status('a')).error), 'CHILD_FAILED');
  },

  async "a step's children are stored with it, and a duplicate child is not waited for"(rig) {
    const node = await rig.node();
    await rig.add('a');
    await node.claim();
    await rig.add('twin', { name: 'third', key: 'k' });
    const spawns = [child(rig, 'b', 'a'), rig.job('c', { name: 'third', key: 'k', parent: rig.id('a') })];
    await node.report('a', { type: 'step', spawns, step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
    assert.equal(await node.claim(), 'b');
    await node.end('b');
    await rig.expect({ a: 'running', c: 'gone' });
    await node.end('a');
    await rig.expect({ a: 'completed' });
  },

  async 'a child is no duplicate of a job that an earlier report of the same exchange ended'(rig) {
    const node = await rig.node();
    await rig.add('a twin', { ownId: true });
    await node.claim();
    const ending = { state: 'completed', result: '1' } as const;
    const spawns = [rig.job('twin', { ownId: true, parent: rig.id('a') })];
    await node.visit({
      reports: [
        { id: rig.id('twin'), type: 'end', ending },
        { id: rig.id('a'), type: 'end', ending, spawns },
      ],
    });
    await rig.expect({ a: 'waiting', twin: 'ready' });
  },

  async 'cancelling a parent cancels its descendants'(rig) {
    const node = await rig.node();
    await rig.add('a');
    await node.claim();
    await node.end('a', {}, [child(rig, 'b', 'a')]);
    await node.claim();
    await node.end('b', {}, [child(rig, 'c', 'b')]);
    await rig.command('a', 'cancel');
    await rig.expect({ a: 'cancelled', b: 'cancelled', c: 'cancelled' });
  },
};
