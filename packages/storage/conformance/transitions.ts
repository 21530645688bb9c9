// The feature `transitions`: keys, schedules, retention, leases, and the failures that storage decides on.
import assert from 'node:assert/strict';
import { randomId } from '../../core/index.ts';
import type { Reply } from '../contract.ts';
import { assertFields, assertJsonEqual, until } from './assertions.ts';
import { child } from './families.ts';
import { ATTEMPT, codeOf, ERROR, HOUR, nameOf } from './fixtures.ts';
import type { Checks } from './harness.ts';
import { declared } from './schedules.ts';
import { TestNode } from './test-node.ts';

const heard = ({ failures = [] }: Reply): string[] =>
  failures.map(({ id, error }) => `${nameOf(id)} ${String(codeOf(error))}`).toSorted();

export const TRANSITIONS: Checks = {
  async 'a retried job takes its unique key again'(harness) {
    const node = await harness.addNode();
    for (const [name, keyUntilEnd] of [['a', true] as const, ['b', undefined] as const]) {
      const spec = { key: name, keyUntilEnd };
      await harness.add(name, spec);
      await node.claim();
      await node.fail(name);
      await harness.command(name, 'retry');
      assertJsonEqual(await harness.add('twin', spec), { duplicates: [[0, harness.id(name)]] });
      await node.claim();
      await node.end(name);
      assertJsonEqual(await harness.add(`${name}2`, { ...spec, delay: HOUR }), {});
    }
  },

  async 'a job is not retried while a twin has its unique key'(harness) {
    const spec = { key: 'k', keyUntilEnd: true };
    await harness.add('a', spec);
    await harness.command('a', 'cancel');
    await harness.add('twin', spec);
    assert.equal(await harness.command('a', 'retry'), false);
    await harness.command('twin', 'cancel');
    assert.equal(await harness.command('a', 'retry'), true);
  },

  async 'a declaration with the same times keeps a slot that is due'(harness) {
    const node = await harness.addNode();
    const cron = { period: undefined, cron: '0 * * * *' };
    const { now } = await harness.exchange();
    await harness.add('a', declared('one', { ...cron, runAt: now - 1 }), '1');
    await harness.add('a', declared('two', { ...cron, runAt: now + HOUR }), '2');
    const [job] = (await node.exchange({ slots: 1 })).claimed;
    assertFields(job, { args: '2' });
    assertFields(job?.status, { slot: now - 1 });
  },

  async 'a declaration with the same times keeps the steps and the retry of a run, and its next slot'(harness) {
    const node = await harness.addNode();
    await harness.add('a', declared('one'), '1');
    await node.claim();
    const step = { label: 's', index: 0, state: 'completed', startedAt: 1 } as const;
    await node.report('a', { type: 'step', step });
    const { now } = await node.report('a', { type: 'retry', delay: HOUR, error: ERROR, attempt: ATTEMPT });
    await harness.add('a', declared('two'), '2');
    assertFields(await harness.status('a'), { state: 'retrying', dueAt: now + HOUR, failures: 1, hasSteps: true });
    assertJsonEqual((await harness.shard.steps(harness.id('a'))).steps, [step]);
    await harness.command('a', 'runNow');
    assertFields((await node.exchange({ slots: 1 })).claimed[0], { args: '2' });
    await node.end('a', { next: now + HOUR });
    await harness.add('a', declared('three'), '3');
    assertFields(await harness.status('a'), { state: 'scheduled', dueAt: now + HOUR });
    assertFields(await harness.load('a'), { args: '3' });
  },

  async 'a changed retention rule covers stored jobs only if the node chose it'(harness) {
    const node = await harness.addNode();
    await harness.add('a b c done');
    await node.claim();
    for (const name of ['a', 'b', 'c']) await node.fail(name);
    await node.end('done');
    harness.retention = { completed: true, failed: { keep: 1 }, cancelled: true };
    await node.exchange({ join: node.profile, chosenRetention: ['failed'] });
    await harness.assertStates({ a: 'gone', b: 'gone', c: 'failed', done: 'completed' });
  },

  async 'a rule that is turned off removes no job that it was due to'(harness) {
    harness.retention = { cancelled: { keep: 1 } };
    const node = await harness.addNode();
    await harness.add('a b c');
    await harness.command('a', 'cancel');
    harness.retention = { cancelled: false };
    await node.join();
    await harness.command('b', 'cancel');
    harness.retention = { cancelled: { keep: 1 } };
    await harness.command('c', 'cancel');
    await harness.assertStates({ a: 'cancelled', b: 'cancelled', c: 'cancelled' });
  },

  async 'a failure that storage decides on goes once to a node that defines the job'(harness) {
    const stranger = await harness.addNode({ jobs: [{ name: 'other' }] });
    const [one, two] = [await harness.addNode(), await harness.addNode()];
    await harness.add('a', { expiresIn: 1 }, '"args"');
    await harness.waitForState('a', 'failed');
    assertJsonEqual(heard(await stranger.exchange()), []);
    const reply = await one.exchange();
    assertJsonEqual(heard(reply), ['a JOB_EXPIRED']);
    assertFields(reply.failures![0], harness.job('a', { expiresIn: 1 }, '"args"'));
    assertJsonEqual([heard(await one.exchange()), heard(await two.exchange())], [[], []]);
  },

  async "nodes hear of a crash and of a relative's failure, though the jobs are not kept"(harness) {
    harness.retention = { failed: true };
    const node = await harness.addNode();
    await harness.addFlow({ p: {}, after: { needs: 'p' } });
    await node.claim();
    await node.end('p', {}, [child(harness, 'a', 'p')]);
    const dead = await harness.addNode({ lease: 100, retryJobsAtStart: false });
    assert.equal(await dead.claim(), 'a');
    const failures: string[] = [];
    await until('the crash is heard of', async () => failures.push(...heard(await node.exchange({ patrol: true }))));
    assertJsonEqual(failures, ['a JOB_CRASHED', 'after NEED_FAILED', 'p CHILD_FAILED']);
  },

  async 'a join that is an update changes the profile, and does not hide a lost lease'(harness) {
    const [survivor, node] = [await harness.addNode(), await harness.addNode()];
    const update = { join: { ...node.profile, lease: 100 }, isUpdate: true };
    assertFields(await node.exchange(update), { standing: undefined });
    await survivor.patrolUntilDead(node);
    assertFields(await node.exchange(update), { standing: 'lost' });
    assert.equal((await harness.shard.overview()).nodes.length, 1);
  },

  async 'a crash does not count against a queued suspect, and fails only one that ran alone'(harness) {
    const [survivor, node] = [await harness.addNode(), await harness.addNode()];
    await harness.add('queued shared alone');
    await node.claim();
    await node.report('queued', { type: 'solo', trial: 'queued' });
    for (const name of ['shared', 'alone']) await node.report(name, { type: 'solo', trial: 'queued' });
    await node.report('shared', { type: 'solo', trial: 'shared' });
    await node.report('alone', { type: 'solo' });
    await node.exchange({ join: { ...node.profile, lease: 100 } });
    await survivor.patrolUntilDead(node);
    assertFields(await harness.status('queued'), { state: 'ready', crashes: undefined });
    assertFields(await harness.status('shared'), { state: 'ready', crashes: 1 });
    assert.equal(codeOf((await harness.status('alone')).error), 'JOB_CRASHED');
  },

  async 'a node that never subscribed gets its whole lease'(harness) {
    const [survivor, closed] = [await harness.addNode(), await harness.addNode()];
    const profile = { ...survivor.profile, id: randomId(), name: 'deaf' };
    const deaf = new TestNode(harness, await harness.open(), profile, []);
    await deaf.join();
    await harness.add('a b');
    assertJsonEqual([await deaf.claim(1), await closed.claim(1)], ['a', 'b']);
    await harness.close([closed.connection]);
    await survivor.patrolUntilDead(closed);
    await harness.assertStates({ a: 'running', b: 'ready' });
  },
};
