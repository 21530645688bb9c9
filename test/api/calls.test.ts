// The receipt for a `call` may wait for its outcome. Whatever the job then does, the call is answered and it runs once.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { startSite } from '../faults/support.ts';
import { define, gate, startPair, untilState } from '../support/rig.ts';
import { eachStorage } from '../support/index.ts';

eachStorage((storage) => {
  it('a call outlasts enqueueTimeout, and its node takes other jobs meanwhile', async () => {
    const hold = gate();
    const [slow, quick] = [define(() => hold.then(() => 'slow')), define(() => 'quick')];
    const { app } = await startPair(storage, { enqueueTimeout: 3, concurrency: 2 });
    await app.call(quick);
    const result = app.call(slow);
    await sleep(3200);
    expect(await app.call(quick)).toBe('quick');
    hold.open();
    expect(await result).toBe('slow');
  });

  it('a call can be aborted while its job runs', async () => {
    const started = gate();
    let id = '';
    const name = define(async (_args, ctx) => {
      id = ctx.id;
      started.open();
      await sleep(60_000, undefined, { signal: ctx.signal });
    });
    const { app } = await startPair(storage, { removeCancelledJobs: false });
    const controller = new AbortController();
    const result = app.call(name, {}, { signal: controller.signal }).catch(() => 'rejected');
    await started;
    controller.abort();
    expect(await result).toBe('rejected');
    await untilState(app, id, 'cancelled');
  });

  it('a call whose job blocks its node for longer than enqueueTimeout runs once, and is answered', async () => {
    const site = await startSite(storage.settings, { enqueueTimeout: 3 });
    await Promise.all([site.node('a'), site.node('b')]);
    await Promise.all(['a', 'b'].map((node) => site.app.call('quick', { key: node }, { node })));
    expect(await site.app.call('spin', { key: 'job', ms: 3500 })).toBe('job');
    expect(site.started()).toEqual(['a', 'b', 'job']);
  });

  it('a call whose node is killed while its job blocks is answered by another', async () => {
    const site = await startSite(storage.settings);
    const [a] = await Promise.all([site.node('a'), site.node('b')]);
    await site.app.call('quick', { key: 'first' }, { node: 'a' });
    const result = site.app.call('spin', { key: 'job', ms: 60_000, onlyOn: 'a' }, { node: 'a' });
    expect(await site.noted('start', 'job')).toMatchObject({ node: 'a' });
    await a.kill();
    expect(await result).toBe('job');
    expect(site.notes('start', 'job')).toMatchObject([{ node: 'a' }, { node: 'b' }]);
  });
});
