import { expect, test } from 'vitest';
import { define, startApp, startPair } from '../support/rig.ts';
import { eachStorage, freePort, startJrNode, tempProject } from '../support/index.ts';

eachStorage((storage) => {
  test('the children that hooks spawn are stored with the success of their job', async () => {
    const ran: string[] = [];
    const child = define(({ from }) => void ran.push(from));
    const hooks = Object.fromEntries(
      ['before', 'success', 'after'].map((from) => [
        from,
        (args, ctx) => args.from.includes(from) && ctx.spawn(child, { from }),
      ]),
    );
    const parent = define({ hooks }, () => {});
    const { app } = await startPair(storage);

    for (const from of [['after'], ['after', 'before', 'success']]) {
      await app.call(parent, { from });
      expect(ran.splice(0).toSorted()).toEqual(from);
    }
  });
});

test('a deferred job has the children of its hooks as well as those of its thread', async () => {
  const jobs = `
    import { job } from 'job-reactor';
    job('child', ({ from }) => from);
    const spawn = (from) => (_, ctx) => ctx.spawn('child', { from }, { id: from, keep: '1h' });
    job('parent', { defer: true, hooks: { before: spawn('hook') } }, spawn('thread'));`;
  const app = await startApp();
  const cwd = tempProject({ 'reactor_jobs/jobs.mjs': jobs });
  await startJrNode(['--distributor', app.address], { cwd, env: { JR_PORT: `${await freePort()}` } });
  await app.call('parent');

  expect([await app.result('thread'), await app.result('hook')]).toEqual(['thread', 'hook']);
});
