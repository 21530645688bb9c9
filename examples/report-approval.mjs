// A report built in steps, which waits for a person before it is published.
// Each step's value is stored, so the run after the approval repeats none of the work.
import { setTimeout as sleep } from 'node:timers/promises';
import { job, JR, PauseJob } from 'job-reactor';

const SALES = [
  { region: 'north', amount: 1200 },
  { region: 'south', amount: 800 },
  { region: 'north', amount: 450 },
];

const report = job('report', async ({ month }, ctx) => {
  const rows = await ctx.step('gather', () => {
    console.log(`gathering the sales of ${month}`);
    return SALES;
  });

  const draft = await ctx.step('render', () => {
    const totals = new Map();
    for (const { region, amount } of rows) totals.set(region, (totals.get(region) ?? 0) + amount);
    return [...totals].map(([region, total]) => `${region} ${total}`).join(', ');
  });

  const approver = await ctx.step('approve', () => {
    if (!ctx.input) throw new PauseJob(`please approve: ${draft}`);
    return ctx.input.by;
  });

  return ctx.step('publish', () => `${month}: ${draft} (approved by ${approver})`);
});

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'error' });
await JR.startNode({ name: 'worker_1' });

const { id } = await report.enqueue({ month: '2030-01' }, { keep: '1h' });

// What an approver's inbox would show.
const monitor = JR.monitor();
while ((await monitor.load(id)).state !== 'paused') await sleep(20);
const { state, steps, pauseReason } = await monitor.load(id);
console.log(pauseReason);
console.log(`the job is ${state}; its steps: ${steps.map((step) => `${step.label} ${step.state}`).join(', ')}`);

// In a real app this is a button, days later and in another process. JR.cancel(id) would turn the report down.
await JR.resume(id, { by: 'finance' });
console.log(await JR.result(id));
await JR.stop();
