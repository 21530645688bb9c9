import { once } from 'node:events';
import { hostname } from 'node:os';
import { job } from 'job-reactor';
import { expect, test } from 'vitest';
import { eachMonitor, NO_JOBS, runs } from './support.ts';
import { until } from '../support/index.ts';

job('story', { backoff: 0 }, async (_, ctx) => {
  await ctx.step('fetch', () => new Map([['rows', 3n]]));
  if (ctx.attempt === 1) throw new Error('not yet');
  ctx.progress({ percent: 40 });
  await ctx.step('write', () => once(ctx.signal, 'abort'));
});

eachMonitor((start) => {
  test('each job is in exactly one state, and the counts add up', async () => {
    const { jr, monitor, add, listed, reaches } = await start();
    expect(await monitor.counts()).toEqual(NO_JOBS);
    await monitor.pauseQueue('held');
    const flow = jr.flow();
    const first = flow.add('hangs', {});
    const second = flow.add('works', {}, { needs: first });
    await flow.enqueue();
    await reaches(first.id, 'running');
    const ids = {
      running: first.id,
      waiting: second.id,
      scheduled: await add('scheduled', 'works', {}, { after: '1h' }),
      ready: await add('ready', 'works', {}, { queue: 'held' }),
      retrying: await add('retrying', 'stumbles'),
      paused: await add('paused', 'asks'),
      completed: await add('completed', 'works'),
      failed: await add('failed', 'fails'),
      cancelled: await add('scheduled', 'works', {}, { after: '1h' }),
    };
    await monitor.cancel(ids.cancelled);

    const ones = Object.fromEntries(Object.keys(ids).map((state) => [state, 1]));
    expect(await monitor.counts()).toEqual(ones);
    for (const [state, id] of Object.entries(ids)) expect(await listed({ state: state as never })).toEqual([id]);
    expect((await listed({ limit: 2 })).toSorted()).toEqual(Object.values(ids).toSorted());
    expect(await monitor.counts({ by: 'queue' })).toEqual({
      default: { ...ones, ready: 0 },
      held: { ...NO_JOBS, ready: 1 },
    });
    expect(await monitor.counts({ by: 'name' })).toEqual({
      works: { ...NO_JOBS, waiting: 1, scheduled: 1, ready: 1, completed: 1, cancelled: 1 },
      hangs: { ...NO_JOBS, running: 1 },
      stumbles: { ...NO_JOBS, retrying: 1 },
      asks: { ...NO_JOBS, paused: 1 },
      fails: { ...NO_JOBS, failed: 1 },
    });

    await monitor.clear();
    expect(await monitor.counts()).toEqual(NO_JOBS);
    expect(await monitor.counts({ by: 'name' })).toEqual({});
  });

  test('load gives a job as it stands, or undefined', async () => {
    const { monitor, add } = await start();
    const before = Date.now();
    const args = { at: new Date(0), big: 2n ** 70n };
    const id = await add('retrying', 'stumbles', args, { queue: 'mail', priority: -2, tags: ['a', 'b'], group: 'g' });
    const found = (await monitor.load(id))!;
    expect(found).toMatchObject({
      id,
      name: 'stumbles',
      args,
      attempt: 1,
      node: 'worker_1',
      queue: 'mail',
      priority: -2,
      tags: ['a', 'b'],
      group: 'g',
      lastError: { name: 'RangeError', message: 'stumble 1', code: 'E_TRIP' },
      attempts: [{ attempt: 1, node: 'worker_1', error: expect.stringContaining('stumble 1') }],
    });
    expect(found.lastError!.stack).toContain('support.ts');
    expect(+found.enqueuedAt).toBeGreaterThanOrEqual(before);
    expect(+found.runAt! - before).toBeGreaterThanOrEqual(3_600_000);
    expect(+found.runAt! - Date.now()).toBeLessThanOrEqual(3_600_000);

    const done = await monitor.load(await add('completed', 'works'));
    expect(done).toMatchObject({ attempt: 1, result: 'done', finishedAt: expect.any(Date) });
    expect(await monitor.load(await add('scheduled', 'works', {}, { after: 60 }))).toMatchObject({ attempt: 0 });
    expect(await monitor.load('unknown')).toBeUndefined();
  });

  test('a running job shows its attempt, progress and steps', async () => {
    const { jr, monitor } = await start();
    const { id } = await jr.enqueue('story', {});
    await expect
      .poll(() => monitor.load(id), { timeout: 20_000 })
      .toMatchObject({
        state: 'running',
        attempt: 2,
        progress: { percent: 40 },
        steps: [
          { label: 'fetch', state: 'completed', value: new Map([['rows', 3n]]), durationMs: expect.any(Number) },
          { label: 'write', state: 'running' },
        ],
      });
  });

  test('retry, runNow, resume and cancel act once, and only on a job in a state that allows it', async () => {
    const { monitor, add, reaches } = await start();
    const failed = await add('failed', 'fails', { once: true });
    const later = await add('scheduled', 'works', {}, { after: '1d' });
    const retrying = await add('retrying', 'stumbles');
    const paused = await add('paused', 'asks');
    const running = await add('running', 'hangs');
    expect((await monitor.load(paused))!.pauseReason).toBe('who?');

    for (const action of ['retry', 'runNow', 'resume', 'cancel', 'destroy'] as const)
      expect(await monitor[action]('unknown'), action).toBe(false);
    for (const action of ['retry', 'runNow', 'resume'] as const) expect(await monitor[action](running)).toBe(false);
    expect(await monitor.cancel(failed)).toBe(false);

    expect(await monitor.retry(failed)).toBe(true);
    expect(await monitor.runNow(later)).toBe(true);
    expect(await monitor.runNow(retrying)).toBe(true);
    expect(await monitor.resume(paused, { by: 1n })).toBe(true);
    expect(await monitor.cancel(running)).toBe(true);
    for (const id of [failed, later, paused]) await reaches(id, 'completed');
    await reaches(running, 'cancelled');
    await until(() => runs.get(retrying) === 2);
    expect((await monitor.load(paused))!.result).toEqual({ by: 1n });
    expect(await monitor.cancel(running)).toBe(false);
  });

  test('destroy stops a running job, and rejects whoever awaits it', async () => {
    const { jr, monitor, reaches } = await start({ concurrency: 1 });
    const outcome = jr.call('hangs', {}, { id: 'doomed' }).catch((error) => error.message);
    await reaches('doomed', 'running');
    expect(await monitor.destroy('doomed')).toBe(true);
    expect(await outcome).toMatch(/destroyed/);
    expect(await monitor.load('doomed')).toBeUndefined();
    expect(await jr.call('works')).toBe('done');
  });

  test('jobsFor and destroyAllJobsFor take the jobs of one node', async () => {
    const { monitor, add, startNode, listed } = await start();
    await startNode('worker_10');
    const on = (node: string, more = {}) => ({ node, strictNode: true, ...more });
    const ours = [
      await add('running', 'hangs', {}, on('worker_1')),
      await add('failed', 'fails', {}, on('worker_1')),
      await add('scheduled', 'works', {}, on('worker_1', { after: '1h' })),
    ];
    const others = [await add('failed', 'fails', {}, on('worker_10'))];
    expect((await monitor.jobsFor('worker_1')).map(({ id }) => id)).toEqual(ours);
    expect(await monitor.jobsFor('worker')).toEqual([]);
    expect(await monitor.destroyAllJobsFor('worker_1')).toBe(3);
    expect(await listed()).toEqual(others);
  });

  test('a paused queue starts nothing, on a node that comes later too, until it is resumed', async () => {
    const { jr, monitor, add, startNode, reaches } = await start();
    expect([await monitor.pauseQueue('mail'), await monitor.pauseQueue('mail')]).toEqual([true, false]);
    expect(await monitor.queues()).toEqual([{ name: 'mail', paused: true, counts: NO_JOBS }]);
    await startNode('worker_2');
    const before = Date.now();
    const ids = [
      await add('ready', 'works', {}, { queue: 'mail' }),
      await add('ready', 'works', {}, { queue: 'mail', node: 'worker_2', strictNode: true }),
    ];
    await jr.call('works', {}, { node: 'worker_2' });
    expect(await monitor.queues()).toMatchObject([
      { name: 'default', paused: false, counts: { completed: 1 } },
      { name: 'mail', paused: true, counts: { ready: 2 } },
    ]);
    expect(+(await monitor.oldestReady())!).toBeGreaterThanOrEqual(before);
    expect(+(await monitor.oldestReady())!).toBeLessThanOrEqual(Date.now());

    expect([await monitor.resumeQueue('mail'), await monitor.resumeQueue('mail')]).toEqual([true, false]);
    for (const id of ids) await reaches(id, 'completed');
    expect(await monitor.oldestReady()).toBeUndefined();
  });

  test('nodes shows each node once, with its load, until it stops', async () => {
    const { monitor, addMany, startNode } = await start({ concurrency: 7, queues: ['default'] });
    const other = await startNode('worker_2', { queues: ['mail'] });
    await addMany(5, 'hangs');
    await expect
      .poll(() => monitor.nodes(), { timeout: 20_000 })
      .toMatchObject([
        { name: 'worker_1', host: hostname(), pid: process.pid, concurrency: 7, running: 5, queues: ['default'] },
        { name: 'worker_2', running: 0, jobs: expect.arrayContaining(['works', 'hangs']), seenAt: expect.any(Date) },
      ]);
    await other.stop();
    await until(async () => (await monitor.nodes()).length === 1);
  });

  test('schedules has the recurring jobs, soonest first', async () => {
    const { jr, monitor, add, reaches } = await start();
    await add('scheduled', 'works', {}, { after: '1h' });
    await jr.schedule('leap', 'works', {}, { cron: '0 3 29 2 *', tz: 'Europe/Berlin' });
    await jr.schedule('soon', 'works', {}, { period: '1d', after: '1m' });
    await jr.schedule('busy', 'hangs', {}, { period: '1h' });
    await reaches('busy', 'running');
    const [soon, busy, leap, ...rest] = await monitor.schedules();
    expect([soon, busy, leap, rest]).toMatchObject([
      { id: 'soon', period: 86_400 },
      { id: 'busy', state: 'running' },
      { id: 'leap', cron: '0 3 29 2 *', tz: 'Europe/Berlin' },
      [],
    ]);
    expect((+busy!.nextRunAt - +busy!.enqueuedAt) / 60_000).toBeCloseTo(60, 1);
    expect(leap!.nextRunAt.toISOString()).toMatch(/-02-29T02:00:00/);
  });

  test('flow gives the jobs of a flow and what each needs', async () => {
    const { jr, monitor, reaches } = await start();
    const flow = jr.flow();
    const [a, b] = [flow.add('works', {}), flow.add('hangs', {})];
    const c = flow.add('works', {}, { needs: [a, b] });
    await flow.enqueue();
    await Promise.all([reaches(a.id, 'completed'), reaches(b.id, 'running')]);
    const id = (await monitor.load(c.id))!.flow!;
    expect(await monitor.flow(id)).toMatchObject({
      truncated: false,
      jobs: [
        { id: a.id, state: 'completed', needs: [] },
        { id: b.id, state: 'running', needs: [] },
        { id: c.id, state: 'waiting', needs: [a.id, b.id] },
      ],
    });
    expect(await monitor.flow(id, { limit: 2 })).toMatchObject({ truncated: true, jobs: { length: 2 } });
    expect(await monitor.flow('unknown')).toBeUndefined();
  });

  test('history counts runs by name, though the jobs are removed', async () => {
    const { jr, monitor, add } = await start({}, { removeDoneJobs: true });
    await Promise.all([jr.call('works'), jr.call('works'), add('failed', 'fails'), add('retrying', 'stumbles')]);
    const sum = async (figure: string, options = {}) =>
      (await monitor.history(options)).reduce((all, bucket) => all + bucket[figure], 0);
    const figures = (options = {}) => Promise.all(['completed', 'failed', 'retried'].map((f) => sum(f, options)));
    await expect.poll(figures, { timeout: 20_000 }).toEqual([2, 1, 1]);
    expect(await figures({ resolution: 'hour' })).toEqual([2, 1, 1]);
    expect(await figures({ name: 'fails' })).toEqual([0, 1, 0]);
    expect(await figures({ to: new Date(Date.now() - 300_000) })).toEqual([0, 0, 0]);

    const minutes = await monitor.history();
    expect(minutes).toHaveLength(60);
    expect(+minutes[1]!.at - +minutes[0]!.at).toBe(60_000);
    expect(new Set(minutes.flatMap(({ byName }) => Object.keys(byName)))).toEqual(
      new Set(['works', 'fails', 'stumbles']),
    );
    expect(await monitor.history({ resolution: 'hour', from: new Date(0) })).toHaveLength(7 * 24 + 1);
  });

  test('history has how long jobs waited and ran', async () => {
    const { jr, monitor } = await start({ concurrency: 1 });
    await jr.enqueue('hangs', {}, { timeout: '300ms', maxAttempts: 1 });
    await jr.call('works');
    const figuresOf = (name: string) =>
      until(async () => (await monitor.history({ name })).findLast((b) => b.byName[name]));
    const [slow, behind] = [await figuresOf('hangs'), await figuresOf('works')];
    expect(slow.meanRunMs).toBeGreaterThan(250);
    expect(slow.maxRunMs).toBe(slow.meanRunMs);
    expect(behind.maxWaitMs).toBeGreaterThan(behind.maxRunMs);
    expect(behind.meanWaitMs).toBe(behind.maxWaitMs);
  });

  test('bad input is refused with its cause, and a closed monitor says so', async () => {
    const { monitor, add, stateOf } = await start();
    const id = await add('failed', 'fails');
    const loose = monitor as any;
    const calls: Array<[() => Promise<unknown>, RegExp]> = [
      [() => loose.list({ stat: 'failed' }), /did you mean "state"/],
      [() => loose.list({ state: 'dead' }), /"dead" is not one of/],
      [() => loose.list({ limit: 0 }), /^limit: /],
      [() => loose.list({ cursor: 'nonsense' }), /^cursor: /],
      [() => loose.clear({}, { cursor: 'nonsense' }), /^cursor: /],
      [() => loose.clear({ nmae: 'other' }), /did you mean "name"/],
      [() => loose.clear('failed'), /^filter: /],
      [() => loose.clear(null), /^filter: /],
      [() => loose.destroyAllJobsFor(), /^node: /],
      [() => loose.bulk('explode'), /"explode" is not one of/],
      [() => loose.counts({ by: 'node' }), /"node" is not one of/],
      [() => loose.load(), /^id: /],
      [() => loose.destroy(''), /^id: /],
      [() => loose.pauseQueue(''), /^queue: /],
      [() => loose.resume(id, { f() {} }), /input\.f/],
      [() => loose.history({ from: new Date(Date.now() + 1e7) }), /^from: .* later than/],
    ];
    for (const [call, message] of calls) await expect(call(), String(call)).rejects.toThrow(message);
    expect(await stateOf(id)).toBe('failed');

    await monitor.close();
    for (const call of [monitor.counts(), monitor.destroy(id)])
      await expect(call).rejects.toMatchObject({ code: 'STOPPED' });
  });
});
