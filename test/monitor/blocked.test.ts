import { once } from 'node:events';
import { job } from 'job-reactor';
import { expect, test } from 'vitest';
import { eachMonitor } from './support.ts';

job('single', { concurrency: 1 }, (_, ctx) => once(ctx.signal, 'abort'));
job('hourly', { rateLimit: { max: 1, per: '1h' } }, () => {});
job('parent', (_, ctx) => {
  ctx.spawn('hangs', {});
  ctx.spawn('hangs', {});
});

/** The list and the job's own record give the same reason. */
async function expectBlocked({ monitor }, id: string, reason: string, message: RegExp) {
  const blocked = async () => (await monitor.load(id)).blocked;
  await expect.poll(blocked, { timeout: 10_000 }).toEqual({ reason, message: expect.stringMatching(message) });
  expect((await monitor.list()).jobs.find((each) => each.id === id).blocked.reason).toBe(reason);
}

eachMonitor((start) => {
  test('a job says that no node is running, until one is', async () => {
    const app = await start(false);
    const id = await app.add('ready', 'works');
    await expectBlocked(app, id, 'no-node', /no node is running/);
    await app.startNode('worker_1');
    await app.reaches(id, 'completed');
    expect((await app.monitor.load(id))!.blocked).toBeUndefined();
  });

  test('a job says that no node defines it, and suggests a name', async () => {
    const app = await start();
    await expectBlocked(app, await app.add('ready', 'wroks'), 'undefined', /"wroks"; did you mean "works"/);
  });

  test('a job says that its node is away', async () => {
    const app = await start();
    const id = await app.add('ready', 'works', {}, { node: 'worker_9', strictNode: true });
    await expectBlocked(app, id, 'node-away', /"worker_9", which is away/);
  });

  test('a job says that no node takes its queue, or that it rules them out', async () => {
    const app = await start({ queues: ['default'] });
    const [mail, picky] = [{ queue: 'mail' }, { notNode: 'worker_1' }];
    await expectBlocked(app, await app.add('ready', 'works', {}, mail), 'no-eligible-node', /the queue "mail"/);
    await expectBlocked(app, await app.add('ready', 'works', {}, picky), 'no-eligible-node', /notNode/);
  });

  test('a job says that its queue is paused', async () => {
    const app = await start();
    await app.monitor.pauseQueue('default');
    await expectBlocked(app, await app.add('ready', 'works'), 'queue-paused', /"default" is paused/);
  });

  test.each([
    [{}, /^its concurrency limit of 1 is reached/, /^its rate limit of 1 in 1h is reached/],
    [{ group: 'eu' }, /"eu" is at its concurrency limit of 1/, /"eu" is at its rate limit of 1 in 1h/],
  ])('a job with %j says which limit holds it', async (options, concurrency, rate) => {
    const app = await start();
    await app.add('running', 'single', {}, options);
    await app.add('completed', 'hourly', {}, options);
    for (const id of await app.addMany(4, 'single', options)) await expectBlocked(app, id, 'concurrency', concurrency);
    for (const id of await app.addMany(4, 'hourly', options)) await expectBlocked(app, id, 'rate-limit', rate);
  });

  test('a job says that the nodes are full', async () => {
    const app = await start({ concurrency: 1 });
    await app.add('running', 'hangs');
    await expectBlocked(app, await app.add('ready', 'works'), 'busy', /is full/);
  });

  test('a job names the prerequisites that it still waits for', async () => {
    const app = await start();
    const flow = app.jr.flow();
    const [done, slow] = [flow.add('works', {}), flow.add('hangs', {})];
    const { id } = flow.add('works', {}, { needs: [done, slow] });
    await flow.enqueue();
    await expectBlocked(app, id, 'needs', new RegExp(`prerequisites: hangs \\(${slow.id}\\)$`));
  });

  test('a job counts the children that it waits for', async () => {
    const app = await start();
    const id = await app.add('waiting', 'parent');
    await expectBlocked(app, id, 'children', /2 of its children/);
    expect((await app.monitor.list({ name: 'hangs' })).jobs).toMatchObject([{ parent: id }, { parent: id }]);
  });
});
