import { getEventListeners, once } from 'node:events';
import { CancelJob, type EnqueueOptions, jobCallback, jobErrback, PauseJob } from 'job-reactor';
import { describe, expect, test } from 'vitest';
import { define, deploy, gate, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, until } from '../support/index.ts';

const CANCELLED = { code: 'JOB_CANCELLED' };

eachStorage((storage) => {
  describe.each(['JR.cancel', 'a signal'])('%s', (means) => {
    test.each<[string, EnqueueOptions]>([
      ['scheduled', { after: '1h' }],
      ['ready', { queue: 'unserved' }],
      ['running', {}],
      ['retrying', {}],
      ['paused', {}],
      ['waiting', {}],
    ])('cancels a job that is %s, and its call rejects', async (state, options) => {
      const name: string = define({ backoff: '1h' }, async (_, ctx) => {
        if (state === 'retrying') throw new Error('later');
        if (state === 'paused') throw new PauseJob();
        if (state === 'waiting') ctx.spawn(name, {}, { after: '1h' });
        else await once(ctx.signal, 'abort');
      });
      const site = await deploy(storage, { nodes: 2, queues: ['default'], removeCancelledJobs: false });
      const controller = new AbortController();
      const call = rejection(site.app.call(name, {}, { ...options, signal: controller.signal }));
      const { id } = await until(async () => (await site.app.monitor().list({ state: state as never })).jobs[0]);
      if (means === 'a signal') controller.abort();
      else expect(await site.app.cancel(id)).toBe(true);

      expect(await call).toMatchObject(CANCELLED);
      const counts = Object.entries(await site.app.monitor().counts()).filter(([, count]) => count > 0);
      expect(counts).toEqual([['cancelled', state === 'waiting' ? 2 : 1]]);
      await until(() => site.nodes.every((node) => node.health().running === 0));
      expect(await site.app.cancel(id)).toBe(false);
    });
  });

  test('a cancel from another app reaches a job on any full node, and sends the error feedback', async () => {
    const story: string[] = [];
    const name = define({ backoff: 0 }, async (_, { signal, node }) => {
      story.push('started');
      await once(signal, 'abort');
      story.push(`${node} ${signal.reason.code}`);
    });
    jobCallback(name, () => story.push('callback'));
    jobErrback(name, () => story.push('errback'));
    const { app, apps, nodes } = await deploy(storage, { apps: 2, nodes: 3, concurrency: 1 });
    const heard: unknown[] = [];
    const hear = (args: unknown, error: unknown) => heard.push([args, error]);
    const receipts = await Promise.all(upTo(3).map((n) => app.enqueue(name, { n }, {}, hear, hear)));
    await until(() => story.length === 3);
    for (const { id } of receipts) expect(await apps[1]!.cancel(id)).toBe(true);
    await until(() => heard.length === 3 && story.length >= 6);

    expect(story.slice(3).toSorted()).toEqual(nodes.map((node) => `${node.name} JOB_CANCELLED`));
    expect(heard).toContainEqual([
      { n: 1, error: expect.objectContaining(CANCELLED) },
      expect.objectContaining(CANCELLED),
    ]);
  });

  test('a handler that ignores its signal loses its slot, and its result is dropped', async () => {
    const stubborn = gate();
    const name = define({}, ({ waits }) => (waits ? stubborn.opened : 'next'));
    const site = await deploy(storage, { concurrency: 1, removeCancelledJobs: false, removeDoneJobs: false });
    const { id } = await site.app.enqueue(name, { waits: true });
    await site.reaches(id, 'running');
    await site.app.cancel(id);

    expect(await site.app.call(name)).toBe('next');
    stubborn.open();
    await site.app.call(name);
    expect(await site.stateOf(id)).toBe('cancelled');
  });

  test('an id can be used again at once, and the cancelled run says nothing of the new one', async () => {
    const old = gate();
    const name = define({}, async ({ version }) => {
      if (version === 'new') old.open();
      await old.opened;
      return version;
    });
    const site = await deploy(storage);
    const first = rejection(site.app.call(name, { version: 'old' }, { id: 'export' }));
    await site.reaches('export', 'running');
    await site.app.cancel('export');

    expect(await site.app.call(name, { version: 'new' }, { id: 'export' })).toBe('new');
    expect(await first).toMatchObject(CANCELLED);
  });

  test('cancelling a schedule in the middle of a run ends it', async () => {
    const name = define({}, (_, { signal }) => once(signal, 'abort'));
    const site = await deploy(storage);
    await site.app.schedule('beat', name, {}, { period: '10ms' });
    await site.reaches('beat', 'running');

    expect(await site.app.cancel('beat')).toBe(true);
    await until(() => site.nodes[0]!.health().running === 0);
    expect(await site.app.monitor().schedules()).toEqual([]);
  });

  test('a job that has ended, or never was, is not changed', async () => {
    const name = define({});
    const site = await deploy(storage, { removeDoneJobs: false });
    await site.app.call(name, {}, { id: 'done' });

    expect(await Promise.all([site.app.cancel('done'), site.app.cancel('unknown')])).toEqual([false, false]);
    expect(await site.stateOf('done')).toBe('completed');
  });

  test('a signal that is aborted already stores nothing, and one aborted just after still cancels', async () => {
    const name = define({});
    const { app } = await deploy(storage, { nodes: 0 });
    const reason = new Error('the client left');
    const refused = app.enqueue(name, {}, { signal: AbortSignal.abort(reason) });
    expect(await rejection(refused)).toMatchObject({ ...CANCELLED, cause: reason });

    const controller = new AbortController();
    const call = rejection(app.call(name, {}, { signal: controller.signal }));
    controller.abort();
    expect(await call).toMatchObject(CANCELLED);
    expect(await app.monitor().counts()).toMatchObject({ ready: 0 });
  });

  test('a signal cancels a job of a flow that was still waiting for the middleware of another', async () => {
    const name = define({});
    const { app } = await deploy(storage);
    const controller = new AbortController();
    app.use({ enqueue: (job, next) => (job.args.last && controller.abort(), next()) });
    let heard: unknown;
    const flow = app.flow();
    flow.add(name, {}, { after: '1h', signal: controller.signal }, undefined, (_, error) => (heard = error));
    flow.add(name, { last: true });
    await flow.enqueue();

    expect(await until(() => heard)).toMatchObject(CANCELLED);
  });

  test('one signal serves many jobs with no leak warning, and keeps no listener once they end', async () => {
    const warnings: Error[] = [];
    const warned = (warning: Error) => warnings.push(warning);
    const name = define({});
    const { app } = await deploy(storage);
    const controller = new AbortController();
    const { signal } = controller;
    process.on('warning', warned);
    await Promise.all(upTo(50).map(() => app.call(name, {}, { signal })));
    process.off('warning', warned);
    expect(warnings).toEqual([]);
    expect(getEventListeners(signal, 'abort')).toEqual([]);

    const calls = upTo(50).map(() => rejection(app.call(name, {}, { signal, after: '1h' })));
    controller.abort();
    expect(await Promise.all(calls)).toMatchObject(calls.map(() => CANCELLED));
  });

  test('a call rejects when its job throws CancelJob', async () => {
    const name = define({}, () => Promise.reject(new CancelJob('nothing to do')));
    const { app } = await deploy(storage);

    expect(await rejection(app.call(name))).toMatchObject({ ...CANCELLED, message: 'nothing to do' });
  });

  test('of jobs that are cancelled as they race to end, each has the one outcome that cancel reported', async () => {
    const name = define({}, () => new Promise((resolve) => setTimeout(resolve, Math.random() * 5, 'ran')));
    const { app } = await deploy(storage, { nodes: 2, concurrency: 10 });
    const race = async (n: number) => {
      const heard: string[] = [];
      const { id } = await app.enqueue(
        name,
        { n },
        {},
        () => heard.push('ran'),
        () => heard.push('cancelled'),
      );
      const cancelled = await app.cancel(id);
      await until(() => heard.length > 0);
      expect(heard).toEqual([cancelled ? 'cancelled' : 'ran']);
    };
    await Promise.all(upTo(200).map(race));
  });
});
