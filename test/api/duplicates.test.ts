import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError } from 'job-reactor';
import { expect, test } from 'vitest';
import { define, deploy, gate, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, until } from '../support/index.ts';

const LATER = { after: '1h' };

eachStorage((storage) => {
  test('of many twins from three apps at once, one is stored, and all get its id', async () => {
    const name = define({});
    const { app, apps } = await deploy(storage, { apps: 3, nodes: 3 });
    const receipts = await Promise.all(
      upTo(60).map((n) => apps[n % 3]!.enqueue(name, { user: n % 4 }, { unique: true, ...LATER })),
    );

    expect(receipts.filter(({ duplicate }) => !duplicate)).toHaveLength(4);
    receipts.forEach(({ id }, n) => expect(id).toBe(receipts[n % 4]!.id));
    expect(await app.monitor().counts()).toMatchObject({ scheduled: 4 });
  });

  test('unique: true compares args in any key order, and keys count by job name', async () => {
    const [name, other] = [define({}), define({})];
    const { app } = await deploy(storage, { nodes: 2 });
    const isDuplicate = async (job: string, args: object, unique: boolean | string) =>
      (await app.enqueue(job, args, { unique, ...LATER })).duplicate;

    expect(await isDuplicate(name, { a: 1, b: { c: new Date(5), d: [1, 2] } }, true)).toBe(false);
    expect(await isDuplicate(name, { b: { d: [1, 2], c: new Date(5) }, a: 1 }, true)).toBe(true);
    expect(await isDuplicate(name, { b: { d: [2, 1], c: new Date(5) }, a: 1 }, true)).toBe(false);
    expect(await isDuplicate(name, { a: 1, b: { c: new Date(5), d: [1, 2] } }, false)).toBe(false);
    expect(await isDuplicate(other, { a: 1, b: { c: new Date(5), d: [1, 2] } }, true)).toBe(false);
    expect(await isDuplicate(name, { a: 1 }, 'key')).toBe(false);
    expect(await isDuplicate(name, { a: 2 }, 'key')).toBe(true);
    expect(await isDuplicate(other, { a: 1 }, 'key')).toBe(false);
  });

  test('a key is free again once its job has started', async () => {
    let runs = 0;
    const running = gate();
    const name = define({}, () => (runs++, running.opened));
    const { app } = await deploy(storage, { nodes: 2 });
    await app.enqueue(name, {}, { unique: 'sync' });
    await until(() => runs === 1);

    expect(await app.enqueue(name, {}, { unique: 'sync' })).toMatchObject({ duplicate: false });
    await until(() => runs === 2);
  });

  test("until: 'finished' holds the key while its job runs and retries, and no longer", async () => {
    const running = gate();
    const name = define({ backoff: '1h' }, async (_, { attempt }) => {
      await running.opened;
      if (attempt === 1) throw new Error('once more');
    });
    const site = await deploy(storage, { apps: 2, nodes: 2, removeDoneJobs: false });
    const enqueue = (app: number) => site.apps[app]!.enqueue(name, {}, { unique: { until: 'finished' } });
    const { id } = await enqueue(0);
    await site.reaches(id, 'running');
    expect(await enqueue(1)).toMatchObject({ id, duplicate: true });
    running.open();
    await site.reaches(id, 'retrying');
    expect(await enqueue(1)).toMatchObject({ id, duplicate: true });
    await site.app.monitor().runNow(id);
    await site.reaches(id, 'completed');

    expect(await enqueue(1)).toMatchObject({ duplicate: false });
  });

  test('a job that is cancelled or has expired frees its key', async () => {
    const name = define({});
    const { app } = await deploy(storage, { removeCancelledJobs: false });
    const waiting = { unique: 'key', node: 'absent', strictNode: true };
    await app.cancel((await app.enqueue(name, {}, waiting)).id);

    expect(await rejection(app.call(name, {}, { ...waiting, expiresIn: '20ms' }))).toMatchObject({
      code: 'JOB_EXPIRED',
    });
    expect(await app.enqueue(name, {}, waiting)).toMatchObject({ duplicate: false });
  });

  test.each([{ unique: { key: 'key', until: 'finished' as const } }, { id: 'own' }])(
    "with %j, a duplicate in another app hears its twin's progress and outcome",
    async (options) => {
      const running = gate();
      const name = define({}, async (args, ctx) => {
        await running.opened;
        ctx.progress('half');
        args.seen = true;
        return args.from;
      });
      const { app, apps } = await deploy(storage, { apps: 2, nodes: 2 });
      const heard: unknown[] = [];
      const hear = (...what: unknown[]) => heard.push(what);
      await app.enqueue(name, { from: 'twin' }, options);
      await apps[1]!.enqueue(name, { from: 'duplicate' }, { ...options, onProgress: hear }, hear);
      const call = app.call(name, { from: 'call' }, options);
      await app.enqueue(name, {}, options);
      running.open();

      expect(await call).toBe('twin');
      await until(() => heard.length === 2);
      expect(heard).toEqual([['half'], [{ from: 'twin', seen: true }, 'twin']]);
    },
  );

  test("duplicates get their twin's error, also where it waited for its first node", async () => {
    const name = define({}, () => {
      throw new FatalError('no such user');
    });
    const site = await deploy(storage, { nodes: 0 });
    const errors: string[] = [];
    for (const n of upTo(3))
      await site.app.enqueue(name, { n }, { unique: 'key' }, undefined, (args, { message }) =>
        errors.push(`${args.n}: ${message}`),
      );
    await site.addNode();
    await until(() => errors.length === 3);

    expect(errors).toEqual(upTo(3).map(() => '0: no such user'));
  });

  test('a debounced job runs once, with the latest args, after its wait of quiet, and answers every caller', async () => {
    const runs: number[] = [];
    const name = define({}, ({ n }) => (runs.push(Date.now()), n));
    const { apps } = await deploy(storage, { apps: 2, nodes: 3 });
    const results: unknown[] = [];
    let last = 0;
    for (const n of upTo(5)) {
      await sleep(40);
      last = Date.now();
      await apps[n % 2]!.enqueue(name, { n }, { debounce: { key: 'doc', wait: '800ms' } }, (_, n) => results.push(n));
    }
    await until(() => results.length === 5);

    expect(results).toEqual([4, 4, 4, 4, 4]);
    expect(runs).toHaveLength(1);
    expect(runs[0]! - last).toBeGreaterThanOrEqual(799);
  });

  test('of a burst in one tick the last args win, for each key and job name', async () => {
    const [name, other] = upTo(2).map(() => define({}, ({ n }) => n));
    const { app } = await deploy(storage, { nodes: 3 });
    const call = (job: string, key: string, n: number) => app.call(job, { n }, { debounce: { key, wait: '200ms' } });
    const calls = [call(name!, 'a', 1), call(name!, 'b', 2), call(other!, 'a', 3), call(name!, 'a', 4)];

    expect(await Promise.all(calls)).toEqual([4, 2, 3, 4]);
  });

  test('maxWait runs a job for which the quiet never comes', async () => {
    const runs: number[] = [];
    const name = define({}, () => runs.push(Date.now()));
    const { app } = await deploy(storage);
    const debounce = { key: 'doc', wait: '500ms', maxWait: '600ms' };
    const first = Date.now();
    await until(async () => (await app.enqueue(name, {}, { debounce })) && runs.length > 0);

    expect(runs[0]! - first).toBeGreaterThanOrEqual(499);
  });

  test('a change during a debounced run gets a run of its own', async () => {
    const seen: number[] = [];
    const running = gate();
    const name = define({}, ({ n }) => (seen.push(n), running.opened));
    const { app } = await deploy(storage);
    const debounce = { key: 'doc', wait: '10ms' };
    await app.enqueue(name, { n: 1 }, { debounce });
    await until(() => seen.length === 1);

    expect(await app.enqueue(name, { n: 2 }, { debounce })).toMatchObject({ duplicate: false });
    await until(() => seen.length === 2);
    expect(seen).toEqual([1, 2]);
  });

  test('a debounced job takes its latest args and its callers along when its node stops', async () => {
    const name = define({}, ({ n }, { node }) => `${n} on ${node}`);
    const site = await deploy(storage);
    const results: unknown[] = [];
    const enqueue = (n: number) =>
      site.app.enqueue(name, { n }, { debounce: { key: 'doc', wait: '1h' } }, (_, result) => results.push(result));
    const { id } = await enqueue(0);
    await enqueue(1);
    await enqueue(2);
    await site.nodes[0]!.stop();
    await site.addNode();
    await site.app.monitor().runNow(id);
    await until(() => results.length === 3);

    expect(results).toEqual(upTo(3).map(() => '2 on node-2'));
  });

  test('an app that enqueues as it boots, while its nodes are still dialling it, makes no second twin', async () => {
    const name = define({});
    const { app } = await deploy(storage, { nodes: 3 });
    const jobs = upTo(12).map((n) => ({ name, options: { unique: `${n}`, ...LATER } }));
    await app.enqueueMany(jobs);
    await app.stop();
    await app.enqueueMany(jobs);
    await until(() => app.nodes().length === 3);
    await app.call(name, {}, { unique: 'last' });

    expect(await app.monitor().counts()).toMatchObject({ scheduled: 12 });
  });

  test('a key stays with its job when more nodes join', async () => {
    const name = define({});
    const site = await deploy(storage);
    const enqueueAll = () =>
      site.app.enqueueMany(upTo(10).map((n) => ({ name, options: { unique: `${n}`, ...LATER } })));
    const first = await enqueueAll();
    await site.addNode();
    await site.addNode();

    expect(await enqueueAll()).toMatchObject(first.map(({ id }) => ({ id, duplicate: true })));
  });
});
