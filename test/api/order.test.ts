import type { EnqueueOptions } from 'job-reactor';
import { expect, test } from 'vitest';
import { define, deploy, gate, type Plan, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, startJrNode, tempProject, until } from '../support/index.ts';

eachStorage((storage) => {
  /** The order in which one busy slot gets through the jobs, by their labels. */
  async function orderOf(jobs: Record<string, EnqueueOptions & { limited?: boolean }>, plan: Plan = {}) {
    const ran: string[] = [];
    const busy = gate();
    const handler = ({ label }: any) => ran.push(label) === 1 && busy.opened;
    const names = [define({}, handler), define({ concurrency: 5 }, handler)];
    const { app } = await deploy(storage, { concurrency: 1, ...plan });
    await app.enqueue(names[0]!, {});
    await until(() => ran.length === 1);
    for (const [label, { limited, ...options }] of Object.entries(jobs))
      await app.enqueue(names[limited ? 1 : 0]!, { label }, options);
    await until(async () => (await app.monitor().counts()).ready === Object.keys(jobs).length);
    busy.open();
    await until(() => ran.length > Object.keys(jobs).length);
    return ran.slice(1).join(' ');
  }

  test('a lower priority runs first, negatives too, and the oldest among equals, whatever the queue', async () => {
    const jobs = { e: { priority: 7 }, b: {}, c: { queue: 'mail' }, a: { priority: -3, queue: 'mail' }, d: {} };
    expect(await orderOf(jobs)).toBe('a b c d e');
  });

  test('queuePriorities gives a queue its default, and a job may still say otherwise', async () => {
    const jobs = { d: { queue: 'low' }, c: {}, b: { queue: 'high' }, a: { queue: 'low', priority: -20 } };
    expect(await orderOf(jobs, { queuePriorities: { high: -10, low: 10 } })).toBe('a b c d');
  });

  test('an urgent job goes before waiting jobs that are unique, delayed or limited', async () => {
    const jobs = { b: { unique: true }, c: { limited: true }, d: { after: '1ms' }, a: { priority: -1 } };
    expect(await orderOf(jobs)).toBe('a b c d');
  });

  test('an urgent job that is unique goes before plain jobs that wait', async () => {
    expect(await orderOf({ b: {}, c: {}, a: { unique: true, priority: -1 } })).toBe('a b c');
  });

  test('less urgent jobs do not wait for an urgent one that is cancelled, or that no node may run', async () => {
    const busy = gate();
    const name = define({}, () => busy.opened);
    const site = await deploy(storage, { concurrency: 1, queues: ['default'] });
    await site.reaches((await site.app.enqueue(name)).id, 'running');
    const routine = site.app.call(name, {}, { unique: true });
    await site.app.enqueue(name, {}, { priority: -2, queue: 'unserved' });
    await site.app.cancel((await site.app.enqueue(name, {}, { priority: -1 })).id);
    busy.open();

    await expect(routine).resolves.toBeUndefined();
  });

  test('a node takes only its queues, unless a job names it', async () => {
    const name = define({}, (_, ctx) => `${ctx.queue} on ${ctx.node}`);
    const nodes = [
      { name: 'mailer', queues: ['mail', 'sms'] },
      { name: 'general', queues: ['default'] },
      { name: 'reserved', queues: ['none'] },
    ];
    const site = await deploy(storage, { nodes });
    const where = async (options: EnqueueOptions) =>
      new Set(await Promise.all(upTo(6).map(() => site.app.call(name, {}, options))));
    const { id } = await site.app.enqueue(name, {}, { queue: 'video' });

    expect(await where({ queue: 'sms' })).toEqual(new Set(['sms on mailer']));
    expect(await where({ queue: 'mail', after: '10ms' })).toEqual(new Set(['mail on mailer']));
    expect(await where({})).toEqual(new Set(['default on general']));
    expect(await where({ node: 'reserved' })).toEqual(new Set(['default on reserved']));
    expect(await site.stateOf(id)).toBe('ready');

    const late = site.app.result(id);
    await site.addNode({ name: 'late', queues: ['video'] });
    expect(await late).toBe('video on late');
  });

  test('jr-node takes only what --queues, --min-priority and --max-priority allow', async () => {
    const cwd = tempProject({
      'reactor_jobs/where.js': `import { job } from 'job-reactor'; job('where', (_, ctx) => ctx.node);`,
    });
    const site = await deploy(storage, { nodes: 0 });
    const start = (name: string, ...flags: string[]) =>
      startJrNode(['--name', name, '--distributor', `127.0.0.1:${site.ports[0]}`, ...flags], { cwd, env: storage.env });
    await Promise.all([
      start('urgent', '--queues', 'default', '--max-priority', '-1'),
      start('bulk', '--queues', 'default,mail', '--min-priority', '5', '--max-priority', '9'),
    ]);
    const left = await site.app.enqueueMany(
      [{ priority: 0 }, { priority: 4 }, { priority: 10 }, { priority: -1, queue: 'mail' }].map((options) => ({
        name: 'where',
        options,
      })),
    );
    const ran = [{ priority: -1 }, { priority: -99 }, { priority: 5 }, { priority: 9, queue: 'mail' }];

    expect(await Promise.all(ran.map((options) => site.app.call('where', {}, options)))).toEqual([
      'urgent',
      'urgent',
      'bulk',
      'bulk',
    ]);
    for (const { id } of left) expect(await site.stateOf(id)).toBe('ready');
  });

  test.each([
    ['behind a busy node', {}],
    ['behind a busy node, with a key', { unique: true }],
    ['for a node that never comes', { node: 'absent', strictNode: true }],
  ])('a job that waits %s fails unrun at expiresIn', async (_, options) => {
    let runs = 0;
    const busy = gate();
    const name = define({}, () => (runs++, busy.opened));
    const site = await deploy(storage, { concurrency: 1 });
    await site.app.enqueue(name);
    await until(() => runs === 1);
    const before = Date.now();
    const error = await rejection(site.app.call(name, {}, { expiresIn: '150ms', ...options }));

    expect(error).toMatchObject({ code: 'JOB_EXPIRED' });
    expect(Date.now() - before).toBeGreaterThanOrEqual(149);
    busy.open();
    await site.app.call(name);
    expect(runs).toBe(2);
    expect(await site.app.monitor().counts()).toMatchObject({ failed: 1 });
  });

  test('a call expires even while no node is up', async () => {
    const { app } = await deploy(storage, { nodes: 0 });
    let error: unknown;
    app.call(define({}), {}, { expiresIn: '100ms' }).catch((thrown) => (error = thrown));

    expect(await until(() => error)).toMatchObject({ code: 'JOB_EXPIRED' });
  });

  test('a job that has started no longer expires, not even between attempts', async () => {
    const name = define({ backoff: '600ms' }, (_, { attempt }) => {
      if (attempt === 1) throw new Error('once more');
      return attempt;
    });
    const { app } = await deploy(storage);

    expect(await app.call(name, {}, { expiresIn: '500ms' })).toBe(2);
  });
});
