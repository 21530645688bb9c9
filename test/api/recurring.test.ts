import { setTimeout as sleep } from 'node:timers/promises';
import { CancelJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { define, deploy, gate, upTo } from '../faults/deployment.ts';
import { eachStorage, until } from '../support/index.ts';

const EVERY_SECOND = '* * * * * *';
const secondOf = (at: number) => Math.floor(at / 1000);

eachStorage((storage) => {
  test('a schedule that three apps declare at once runs once a slot on three nodes', async () => {
    const seconds: number[] = [];
    const name = define({}, () => seconds.push(secondOf(Date.now())));
    const { app, apps } = await deploy(storage, { apps: 3, nodes: 3 });
    const receipts = await Promise.all(apps.map((each) => each.schedule('tick', name, {}, { cron: EVERY_SECOND })));
    await until(() => seconds.length >= 3);

    expect(receipts.filter(({ duplicate }) => !duplicate)).toHaveLength(1);
    expect(new Set(seconds).size).toBe(seconds.length);
    expect(await app.monitor().schedules()).toMatchObject([{ id: 'tick', cron: EVERY_SECOND }]);
  });

  test('a period counts start to start, so the time that runs take does not move its slots', async () => {
    const starts: number[] = [];
    const name = define({}, () => (starts.push(Date.now()), sleep(70)));
    const { app } = await deploy(storage, { nodes: 2 });
    const runAt = new Date(Date.now() + 100);
    const { id } = await app.enqueue(name, {}, { runAt, period: '200ms' });
    await until(() => starts.length >= 4);
    const next = await until(async () => (await app.monitor().load(id))?.runAt);

    expect((+next - +runAt) % 200).toBe(0);
    starts.forEach((at, slot) => expect(at).toBeGreaterThanOrEqual(+runAt + slot * 200));
  });

  test('a run that outlasts its period is never overlapped, and the slots that it missed become one run', async () => {
    const slots: number[] = [];
    const first = gate();
    const name = define({}, (_, { scheduledFor }) => slots.push(+scheduledFor!) === 1 && first.opened);
    const { app } = await deploy(storage, { nodes: 2 });
    await app.enqueue(name, {}, { period: '200ms' });
    await until(() => slots.length === 1);
    await sleep(700);
    expect(slots).toHaveLength(1);

    first.open();
    await until(() => slots.length >= 3);
    expect(slots[1]! - slots[0]!).toBe(200);
    expect(slots[2]! - slots[0]!).toBeGreaterThanOrEqual(800);
  });

  test('each run gets the args that the last one left, fresh steps and attempts, and its own feedback', async () => {
    const heard: unknown[] = [];
    let steps = 0;
    const name = define({ backoff: 0 }, async (args, ctx) => {
      const step = await ctx.step('count', () => ++steps);
      args.count++;
      if (ctx.attempt === 1) throw new Error('once more');
      return { step, attempt: ctx.attempt };
    });
    const { app } = await deploy(storage, { nodes: 2 });
    await app.enqueue(name, { count: 0 }, { period: '100ms' }, (args, result) => heard.push([args.count, result]));
    await until(() => heard.length >= 3);

    expect(heard.slice(0, 3)).toEqual([1, 2, 3].map((run) => [run, { step: run, attempt: 2 }]));
  });

  test('args that a schema transforms are carried as its input', async () => {
    const seen: unknown[] = [];
    const args = z.object({ size: z.string().transform((text) => text.length), count: z.number() });
    const name = define({ args }, (given) => seen.push([given.size, given.count++]));
    const { app } = await deploy(storage);
    await app.enqueue(name, { size: 'four', count: 0 }, { period: '50ms' });
    await until(() => seen.length >= 3);

    expect(seen.slice(0, 3)).toEqual(upTo(3).map((count) => [4, count]));
  });

  test('a failed run is retried by the next slot, and the schedule outlives its attempts', async () => {
    const story: string[] = [];
    const name = define({ backoff: '1h', maxAttempts: 2 }, (_, ctx) => {
      if (story.push(`attempt ${ctx.attempt}`) <= 2) throw new Error('down');
    });
    const { app } = await deploy(storage);
    const heard: string[] = [];
    await app.enqueue(
      name,
      {},
      { period: '150ms' },
      () => heard.push('ok'),
      (_, error) => heard.push(error.message),
    );
    await until(() => heard.length >= 2);

    expect(story.slice(0, 3)).toEqual(['attempt 1', 'attempt 2', 'attempt 1']);
    expect(heard.slice(0, 2)).toEqual(['down', 'ok']);
  });

  test('CancelJob ends a schedule', async () => {
    const name = define({}, (args) => {
      if (++args.runs === 3) throw new CancelJob();
    });
    const site = await deploy(storage, { removeCancelledJobs: false });
    const runs: number[] = [];
    const { id } = await site.app.enqueue(name, { runs: 0 }, { period: '30ms' }, (args) => runs.push(args.runs));
    await site.reaches(id, 'cancelled');

    await expect.poll(() => runs).toEqual([1, 2, 3]);
    expect(await site.app.monitor().schedules()).toEqual([]);
  });

  test('cron is read in its zone, and in UTC if it has none', async () => {
    const name = define({});
    const { app } = await deploy(storage);
    const firstRun = async (tz?: string) => {
      const { id } = await app.enqueue(name, {}, { cron: '0 9 * * *', tz, runAt: '2099-06-01T00:00:00Z' });
      return (await app.monitor().load(id))!.runAt;
    };

    expect(await firstRun()).toEqual(new Date('2099-06-01T09:00:00Z'));
    expect(await firstRun('Asia/Kolkata')).toEqual(new Date('2099-06-01T03:30:00Z'));
  });

  test('an unchanged declaration keeps the slot and the carried args', async () => {
    const name = define({}, (args) => args.runs++);
    const site = await deploy(storage, { apps: 2, nodes: 2 });
    await site.app.schedule('hourly', name, { runs: 0, to: 'ops' }, { period: '1h', queue: 'reports' });
    await site.reaches('hourly', 'scheduled');
    const before = await site.app.monitor().schedules();
    await site.apps[1]!.schedule('hourly', name, { to: 'ops', runs: 0 }, { queue: 'reports', period: 3600 });

    expect(before).toMatchObject([{ args: { runs: 1 } }]);
    expect(await site.app.monitor().schedules()).toEqual(before);
  });

  test('a changed declaration waits for the current run', async () => {
    const story: string[] = [];
    const current = gate();
    const name = define({}, async ({ version }) => {
      story.push(`start ${version}`);
      await current.opened;
      story.push(`end ${version}`);
    });
    const { app, apps } = await deploy(storage, { apps: 2, nodes: 2 });
    await app.schedule('report', name, { version: 1 }, { period: '1h' });
    await until(() => story.length === 1);
    await apps[1]!.schedule('report', name, { version: 2 }, { period: '1h' });
    current.open();
    await until(() => story.length === 4);

    expect(story).toEqual(['start 1', 'end 1', 'start 2', 'end 2']);
  });

  test('running a schedule by hand does not use up its next slot', async () => {
    let runs = 0;
    const name = define({}, () => runs++);
    const site = await deploy(storage);
    const monitor = site.app.monitor();
    await site.app.schedule('yearly', name, {}, { cron: '0 0 1 1 *' });
    const [{ nextRunAt }] = await monitor.schedules();
    await monitor.runNow('yearly');
    await until(() => runs === 1);
    await site.reaches('yearly', 'scheduled');

    expect(await monitor.schedules()).toMatchObject([{ nextRunAt }]);
  });

  test('a schedule keeps its slots and args when its node is replaced', async () => {
    const runs: Array<{ count: number; node: string }> = [];
    const name = define({}, (args, { node }) => runs.push({ count: args.count++, node }));
    const site = await deploy(storage);
    const runAt = new Date();
    await site.app.schedule('beat', name, { count: 0 }, { runAt, period: '150ms' });
    await until(() => runs.length >= 2);
    await site.nodes[0]!.stop();
    await site.addNode();
    await until(() => runs.filter(({ node }) => node === 'node-2').length >= 2);
    const next = await until(async () => (await site.app.monitor().load('beat'))?.runAt);

    expect(runs.map(({ count }) => count)).toEqual(upTo(runs.length));
    expect((+next - +runAt) % 150).toBe(0);
  });

  test('Deploys: five boots and a change of rhythm leave one schedule, and the old rhythm ends', async () => {
    const periods: string[] = [];
    const name = define({}, ({ period }) => periods.push(period));
    const site = await deploy(storage, { nodes: 3 });
    const ids = ['report', 'digest', 'sweep'];
    // Each boot declares at once, as apps do, while its nodes are still dialling it again.
    const boot = async (period: string) => {
      await site.app.stop();
      await Promise.all(ids.map((id) => site.app.schedule(id, name, { period }, { period })));
      await until(() => site.app.nodes().length === 3);
      const { scheduled, ready, running } = await site.app.monitor().counts();
      expect(scheduled + ready + running).toBe(ids.length);
    };
    for (const _ of upTo(5)) await boot('200ms');
    await boot('500ms');
    const changed = () => periods.filter((period) => period === '500ms').length;
    await until(() => changed() >= 3);
    periods.length = 0;
    await until(() => changed() >= 3);

    expect(periods).not.toContain('200ms');
  });

  test('a boot after more nodes have joined finds the schedules where they are', async () => {
    const name = define({});
    const site = await deploy(storage);
    const ids = upTo(8).map((index) => `report-${index}`);
    const declare = () => Promise.all(ids.map((id) => site.app.schedule(id, name, {}, { period: '1h' })));
    await declare();
    await site.addNode();
    await site.addNode();
    await site.app.stop();
    await site.app.startDistributor();
    await until(() => site.app.nodes().length === 3);

    expect(await declare()).toMatchObject(ids.map(() => ({ duplicate: true })));
    expect(await site.app.monitor().counts()).toMatchObject({ scheduled: 8 });
  });
});
