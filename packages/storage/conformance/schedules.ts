import assert from 'node:assert/strict';
import type { JobSpec } from '../../core/index.ts';
import { ATTEMPT, type Checks, ERROR, has, HOUR, same } from './rig.ts';

const declared = (digest: string, more?: Partial<JobSpec>): Partial<JobSpec> => ({
  period: HOUR,
  ownId: true,
  declared: digest,
  ...more,
});

export const SCHEDULES: Checks = {
  async 'a recurring job forgets a watcher that wanted one outcome'(rig) {
    const node = await rig.node();
    await rig.add('a', { period: HOUR });
    await rig.command('a', { type: 'watch', watcher: { to: 'app', ticket: 'each' } });
    await rig.command('a', { type: 'watch', watcher: { to: 'app', ticket: 'one', once: true } });
    for (const expected of [['each', 'one'], ['each']]) {
      await node.claim();
      const { notices } = await node.end('a', { next: 1 });
      same(notices.map(({ ticket }) => ticket).toSorted(), expected);
    }
  },

  async 'a recurring job goes on to its next slot, with the args it left and fresh steps and attempts'(rig) {
    const node = await rig.node();
    await rig.add('a', { period: HOUR }, '1');
    const { enqueuedAt, status } = (await node.visit({ slots: 1 })).claimed[0]!;
    has(status, { slot: enqueuedAt });
    await node.report('a', { type: 'step', step: { label: 's', index: 0, state: 'completed', startedAt: 1 } });
    await node.report('a', { type: 'retry', delay: 0, error: ERROR, attempt: ATTEMPT });
    await node.claim();
    const next = enqueuedAt + HOUR;
    await node.end('a', { args: '2', next });
    has(await rig.status('a'), {
      state: 'scheduled',
      dueAt: next,
      slot: next,
      failures: undefined,
      hasSteps: undefined,
    });
    has(await rig.load('a'), { args: '2' });
    same((await rig.shard.steps(rig.id('a'))).steps, []);
  },

  async 'a failed run leaves the args alone, and an ending with no next slot ends the job'(rig) {
    const node = await rig.node();
    await rig.add('a', { period: HOUR }, '1');
    await node.claim();
    await node.end('a', { state: 'failed', error: ERROR, args: '2', next: 1 });
    has((await node.visit({ slots: 1 })).claimed[0], { args: '1' });
    await node.end('a', { state: 'cancelled' });
    await rig.expect({ a: 'cancelled' });
  },

  async 'an unchanged declaration does nothing, and a changed one replaces the schedule'(rig) {
    await rig.add('a', declared('one', { delay: HOUR }), '1');
    const before = await rig.load('a');
    same(await rig.add('a', declared('one', { delay: HOUR }), '2'), { duplicates: [[0, rig.id('a')]] });
    same(await rig.load('a'), before);
    await rig.add('a', declared('two'), '3');
    has(await rig.load('a'), rig.job('a', declared('two'), '3'));
    await rig.expect({ a: 'ready' });
  },

  async 'a changed declaration waits for the current run'(rig) {
    const node = await rig.node();
    await rig.add('a', declared('one'), '1');
    await node.claim();
    await rig.add('a', declared('two'), '2');
    assert.equal(await node.claim(), '');
    const { now } = await rig.send();
    await node.end('a', { args: '"left"', next: now + HOUR });
    has((await node.visit({ slots: 1 })).claimed[0], rig.job('a', declared('two'), '2'));
  },

  async 'a declaration takes its id from a job that does not recur'(rig) {
    await rig.add('a', { ownId: true, replyTo: 'app' });
    same(await rig.add('a', declared('one')), {});
    has(await rig.load('a'), rig.job('a', declared('one')));
    has((await rig.shard.mail('app'))[0], { state: 'cancelled' });
  },
};
