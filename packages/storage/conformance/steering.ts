// The checks of the feature `steering`.
import assert from 'node:assert/strict';
import type { Limits } from '../../core/index.ts';
import type { FeatureCommand } from '../contract.ts';
import { asCommand } from '../rules.ts';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { HOUR, namesOf, SOON, withLimits } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';
import type { TestNode } from './test-node.ts';

type ControlCommand = FeatureCommand & { type: 'control' };

/** Tells every shard, as a monitor does. Returns the answer of the shard that has the check's jobs. */
async function steer(
  harness: Harness,
  control: ControlCommand['control'],
  more: Partial<ControlCommand> = {},
): Promise<boolean> {
  const commands = [asCommand({ type: 'control', control, ...more })];
  for (const shard of harness.app.shards) if (shard !== harness.shard) await shard.exchange({ commands });
  return (await harness.exchange({ commands })).answers[0]!;
}

const override = (harness: Harness, limits: Limits, group?: string): Promise<boolean> =>
  steer(harness, { kind: 'limits', name: 'job', group, limits });

async function pauseSchedule(harness: Harness, paused: boolean, next?: number): Promise<boolean> {
  const commands = [asCommand({ type: 'pauseSchedule', id: harness.id('a'), paused, next })];
  return (await harness.exchange({ commands })).answers[0]!;
}

const claimAll = async (node: TestNode): Promise<string> => (await node.claim()).split(' ').toSorted().join(' ');

export const STEERING: Checks = {
  async 'a pause holds the jobs of a name, a group or both'(harness) {
    const node = await harness.addNode();
    await steer(harness, { kind: 'pause', name: 'job' });
    await steer(harness, { kind: 'pause', group: 'x' });
    await steer(harness, { kind: 'pause', name: 'other', group: 'y' });
    for (const name of ['job', 'other'])
      for (const group of [undefined, 'x', 'y', 'z']) await harness.add(name + (group ?? ''), { name, group });
    assert.equal(await claimAll(node), 'other otherz');
    await steer(harness, { kind: 'pause', name: 'job' }, { remove: true });
    assert.equal(await claimAll(node), 'job joby jobz');
  },

  async 'jobs keep their order through a pause'(harness) {
    const node = await harness.addNode();
    const pause = { kind: 'pause', name: 'job' } as const;
    await harness.add('a b');
    await steer(harness, pause);
    await harness.add('free', { name: 'other' });
    assert.equal(await node.claim(1), 'free');
    await harness.add('c');
    await steer(harness, pause, { remove: true });
    await harness.add('d');
    assert.equal(await node.claim(), 'a b c d');
  },

  async 'jobs keep their order when a pause ends, however many groups have other jobs'(harness) {
    const node = await harness.addNode();
    const control = { kind: 'pause', name: 'job' } as const;
    const jobs = Array.from({ length: 1500 }, (_, n) => harness.job(`x${n}`, { name: 'absent', group: `g${n}` }));
    await harness.exchange({ batches: [{ jobs }] });
    await steer(harness, control);
    await harness.add('a');
    assert.equal(await node.claim(), '');
    const commands = [asCommand({ type: 'control', control, remove: true })];
    const { claimed } = await node.exchange({ slots: 2 }, { batches: [{ jobs: [harness.job('b')] }], commands });
    assertJsonEqual(namesOf(claimed), ['a', 'b']);
  },

  async 'a control is listed while it is in force, and a command says whether it changed one'(harness) {
    const control = { kind: 'limits', name: 'a/"b"', group: 'g', limits: { concurrency: 2 } } as const;
    assertJsonEqual([await steer(harness, control), await steer(harness, control)], [true, false]);
    const { controls = [], now } = await harness.shard.overview();
    assertJsonEqual(
      controls.map(({ since, ...rest }) => [rest, since <= now]),
      [[control, true]],
    );
    for (const expected of [true, false]) assert.equal(await steer(harness, control, { remove: true }), expected);
    assertJsonEqual((await harness.shard.overview()).controls, []);
  },

  async 'a pause or a throttle with a time ends by itself, and a node is told when'(harness) {
    const node = await harness.addNode();
    await steer(harness, { kind: 'throttle', name: 'other' }, { for: HOUR });
    await harness.add('held', { name: 'other' });
    const { wakeAt = Infinity, now } = await node.exchange({ slots: 1 });
    assert.ok(wakeAt <= now + HOUR, 'the reply has no wakeAt for the end of the throttle');
    for (const kind of ['pause', 'throttle'] as const) {
      for (const group of [undefined, 'g']) {
        await harness.add(kind + (group ?? ''), { group });
        await steer(harness, { kind, name: 'job', group }, { for: SOON });
        await until(`the ${kind} ends`, async () => (await node.claim()) === kind + (group ?? ''));
      }
    }
    assert.equal((await harness.shard.overview()).controls?.length, 1);
  },

  async 'a throttle covers the jobs of one rate limit and one group, and is not cut short'(harness) {
    const limits = { rate: { max: 100, per: HOUR, name: 'api' } };
    const node = await harness.addNode({
      jobs: [{ name: 'job', limits }, { name: 'other', limits }, { name: 'third' }],
    });
    const throttle = { kind: 'throttle', name: 'api', group: 'x' } as const;
    assertJsonEqual(
      [await steer(harness, throttle, { for: HOUR }), await steer(harness, throttle, { for: 1 })],
      [true, false],
    );
    for (const name of ['job', 'other', 'third'])
      for (const group of [undefined, 'x', 'y']) await harness.add(name + (group ?? ''), { name, group });
    assert.equal(await claimAll(node), 'job joby other othery third thirdx thirdy');
  },

  async 'a throttle that comes with a report holds for the claim of the same exchange'(harness) {
    const node = await harness.addNode();
    await harness.add('a b');
    await node.claim(1);
    const commands = [asCommand({ type: 'control', control: { kind: 'throttle', name: 'job' }, for: HOUR })];
    const reports = [{ id: harness.id('a'), type: 'retry', delay: 0 } as const];
    assertJsonEqual((await node.exchange({ slots: 2, reports }, { commands })).claimed, []);
  },

  async 'an override limits a job that has no limits, until it is removed'(harness) {
    const [one, two] = [await harness.addNode(), await harness.addNode()];
    await harness.add('a b c d');
    await override(harness, { concurrency: 1 });
    assertJsonEqual([await one.claim(), await two.claim()], ['a', '']);
    await one.end('a');
    await until('the permit is back', async () => (await two.claim()) === 'b');
    await steer(harness, { kind: 'limits', name: 'job' }, { remove: true });
    assert.equal(await one.claim(), 'c d');
  },

  async "a group's override goes before the name's, and what both leave out stays as defined"(harness) {
    const node = await harness.addNode(withLimits({ concurrency: 1, rate: { max: 3, per: HOUR, name: 'job' } }));
    for (const group of ['x', 'y']) await harness.add([1, 2, 3, 4].map((n) => group + n).join(' '), { group });
    assert.equal(await claimAll(node), 'x1 y1');
    await override(harness, { concurrency: 10 }, 'y');
    await override(harness, { concurrency: 2 });
    assert.equal(await claimAll(node), 'x2 y2 y3');
  },

  async "a group's running jobs count against a new limit"(harness) {
    const node = await harness.addNode();
    await harness.add('a b', { group: 'g' });
    await node.claim(1);
    await override(harness, { concurrency: 1 });
    assert.equal(await node.claim(), '');
    await node.end('a');
    assert.equal(await node.claim(), 'b');
  },

  async 'a paused schedule ends its run, stays paused through a new declaration, and resumes at next'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR, ownId: true, declared: '1' });
    await node.claim();
    assertJsonEqual([await pauseSchedule(harness, true), await pauseSchedule(harness, true)], [true, false]);
    const { now } = await node.end('a', { next: 1 });
    await harness.add('a', { period: 2 * HOUR, ownId: true, declared: '2' });
    assertFields(await harness.status('a'), { state: 'paused', schedulePaused: true, betweenRuns: true });
    assertJsonEqual([await node.claim(), await harness.command('a', { type: 'resume' })], ['', false]);
    const next = now + HOUR;
    assert.equal(await pauseSchedule(harness, false, next), true);
    assertFields(await harness.status('a'), { state: 'scheduled', dueAt: next, slot: next, schedulePaused: undefined });
  },

  async 'a paused schedule that is run by hand runs once'(harness) {
    const node = await harness.addNode();
    await harness.add('a', { period: HOUR });
    await pauseSchedule(harness, true);
    assertJsonEqual([await node.claim(), await harness.command('a', 'runNow'), await node.claim()], ['', true, 'a']);
    await node.end('a', { next: 1 });
    await harness.assertStates({ a: 'paused' });
  },

  async 'only a recurring job can be paused as a schedule'(harness) {
    assert.equal(await pauseSchedule(harness, true), false);
    await harness.add('a', { delay: HOUR });
    assert.equal(await pauseSchedule(harness, true), false);
  },
};
