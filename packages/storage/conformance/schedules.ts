import assert from 'node:assert/strict';
import type { JobSpec } from '../../core/index.ts';
import { assertFields, assertJsonEqual } from './assertions.ts';
import { ATTEMPT, ERROR, HOUR } from './fixtures.ts';
import type { Checks } from './harness.ts';

/** The spec of a job that `JR.schedule` declares. `digest` changes whenever the declaration does. */
export const declared = (digest: string, more?: Partial<JobSpec>): Partial<JobSpec> => ({
  period: HOUR,
  ownId: true,
  declared: digest,
  ...more,
});

export const SCHEDULES: Checks = {
  async 'a recurring job forgets a watcher that wanted one outcome'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR });
    await harness.command('a', { type: 'watch', watcher: { to: 'app', ticket: 'each' } });
    await harness.command('a', { type: 'watch', watcher: { to: 'app', ticket: 'one', once: true } });
    for (const expected of [['each', 'one'], ['each']]) {
      await node.claim();
      const { notices } = await node.end('a', { next: 1 });
      assertJsonEqual(notices.map(({ ticket }) => ticket).toSorted(), expected);
    }
  },

  async 'a recurring job goes on to its next slot, with the args it left and fresh steps and attempts'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR }, '1');
    const { enqueuedAt, status } = (await node.exchange({ slots: 1 })).claimed[0]!;
    assertFields(status, { slot: enqueuedAt });
    await node.report('a', { type: 'step', step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
    await node.report('a', { type: 'retry', delay: 0, error: ERROR, attempt: ATTEMPT });
    await node.claim();
    const next = enqueuedAt + HOUR;
    await node.end('a', { args: '2', next });
    assertFields(await harness.status('a'), {
      state: 'scheduled',
      dueAt: next,
      slot: next,
      failures: undefined,
      hasSteps: undefined,
    });
    assertFields(await harness.load('a'), { args: '2' });
    assertJsonEqual((await harness.shard.steps(harness.id('a'))).steps, []);
  },

  async 'a failed run leaves the args alone, and an ending with no next slot ends the job'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR }, '1');
    await node.claim();
    await node.end('a', { state: 'failed', error: ERROR, args: '2', next: 1 });
    assertFields((await node.exchange({ slots: 1 })).claimed[0], { args: '1' });
    await node.end('a', { state: 'cancelled' });
    await harness.assertStates({ a: 'cancelled' });
  },

  async 'an unchanged declaration does nothing, and a changed one replaces the schedule'(harness) {
    await harness.add('a', declared('one', { delay: HOUR }), '1');
    const before = await harness.load('a');
    assertJsonEqual(await harness.add('a', declared('one', { delay: HOUR }), '2'), {
      duplicates: [[0, harness.id('a')]],
    });
    assertJsonEqual(await harness.load('a'), before);
    await harness.add('a', declared('two'), '3');
    assertFields(await harness.load('a'), harness.job('a', declared('two'), '3'));
    await harness.assertStates({ a: 'ready' });
  },

  async 'a changed declaration waits for the current run'(harness) {
    const node = await harness.addNode();
    await harness.add('a', declared('one'), '1');
    await node.claim();
    const changed = declared('two');
    await harness.add('a', changed, '2');
    assert.equal(await node.claim(), '');
    const { now } = await harness.exchange();
    await node.end('a', { args: '"left"', next: now + HOUR });
    assertFields((await node.exchange({ slots: 1 })).claimed[0], harness.job('a', changed, '2'));
  },

  async 'a declaration takes its id from a job that does not recur'(harness) {
    await harness.add('a', { ownId: true, replyTo: 'app' });
    assertJsonEqual(await harness.add('a', declared('one')), {});
    assertFields(await harness.load('a'), harness.job('a', declared('one')));
    assertFields((await harness.shard.mail('app'))[0], { state: 'cancelled' });
  },
};
