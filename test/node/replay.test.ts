// Steps that run side by side: none that finished is lost, and a replay takes the path of the first run.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { RetryJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { StepOrder } from '../../dist/node/context/step-order.js';
import { eachStorage, startJrNode, tempProject, until } from '../support/index.ts';
import { addNode, define, failureOf, gate, startApp, startPair } from '../support/rig.ts';

const THREAD_JOBS = `
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread } from 'node:worker_threads';
import { job } from 'job-reactor';
job('pay', { defer: true, backoff: 0 }, (_, ctx) => Promise.all([
  ctx.step('charge', () => sleep(100).then(() => appendFileSync('charges', 'x'))),
  ctx.step('flaky', () => { if (ctx.attempt < 3) throw new Error('not yet'); }),
]));
if (!isMainThread && process.env.HANG) await new Promise(() => setInterval(() => {}, 1000));
`;

eachStorage((storage) => {
  async function startThreaded(env = {}) {
    const cwd = tempProject({ 'reactor_jobs/jobs.js': THREAD_JOBS });
    const app = await startApp(storage.settings);
    await startJrNode(['--distributor', app.address], { cwd, env: { ...storage.env, ...env } });
    return { app, cwd };
  }

  test('a step beside one that throws runs once, and the one that threw runs again', async () => {
    const calls: string[] = [];
    const name = define((_, ctx) =>
      Promise.all([
        ctx.step('charge', () => sleep(100).then(() => calls.push('charge'))),
        ctx.step('flaky', () => {
          calls.push('flaky');
          if (ctx.attempt < 3) throw new Error('not yet');
        }),
      ]),
    );
    await (await startPair(storage)).app.call(name);
    expect(calls).toEqual(['flaky', 'charge', 'flaky', 'flaky']);
  });

  test.each([
    ['an error', () => new Error('not yet')],
    ['RetryJob', () => new RetryJob()],
  ])('a step that another branch begins while hooks run after %s is not lost', async (_, thrown) => {
    let charges = 0;
    const charging = gate();
    const name = define({ hooks: { after: () => charging } }, (__, ctx) =>
      Promise.all([
        ctx
          .step('reserve', () => sleep(20))
          .then(() => ctx.step('charge', () => (charges++, charging.open(), sleep(50)))),
        charges === 0 && Promise.reject(thrown()),
      ]),
    );
    await (await startPair(storage)).app.call(name);
    expect(charges).toBe(1);
  });

  test('a step beside one that throws runs once on a thread too', async () => {
    const { app, cwd } = await startThreaded();
    await app.call('pay');
    expect(readFileSync(join(cwd, 'charges'), 'utf8')).toBe('x');
  });

  test.runIf(storage.kind === 'memory')('a job whose thread never loads times out', async () => {
    const { app } = await startThreaded({ HANG: '1' });
    expect(await failureOf(app.call('pay', {}, { timeout: '2s', maxAttempts: 1 }))).toMatchObject({
      code: 'JOB_TIMEOUT',
    });
  });

  test('a step that hangs beside one that throws ends the attempt at its timeout, with the real error', async () => {
    const name = define({ timeout: '100ms', maxAttempts: 1 }, (_, ctx) =>
      Promise.all([
        ctx.step('hangs', () => sleep(60_000, 0, { signal: ctx.signal })),
        Promise.reject(new Error('real')),
      ]),
    );
    expect(await failureOf((await startPair(storage)).app.call(name))).toMatchObject({ message: 'real' });
  });

  test('a step that finishes just after the timeout is stored', async () => {
    let charges = 0;
    const name = define({ timeout: '200ms' }, async (_, ctx) => {
      await ctx.step('charge', () => sleep(300).then(() => ++charges));
      return ctx.attempt;
    });
    expect(await (await startPair(storage)).app.call(name)).toBe(2);
    expect(charges).toBe(1);
  });

  test('a step that finishes just after the abort of a shutdown is stored', async () => {
    let charges = 0;
    const aborted = gate();
    const name = define((_, ctx) => ctx.step('charge', () => (charges++, aborted)));
    const { app, node } = await startPair(storage);
    const done = app.call(name);
    await until(() => charges === 1);
    // The abort comes at 1.2 s, and the hand-back at 1.6 s.
    setTimeout(aborted.open, 1300);
    await node.stop({ timeout: '2s' });
    await addNode(app, { ...storage.settings, name: 'next' });
    await done;
    expect(charges).toBe(1);
  });

  test('a race keeps its winner, and repeated labels keep their branches', async () => {
    const paths: unknown[] = [];
    const name = define(async (_, ctx) => {
      const branch = async (label: string, pause: number, ms: number) => {
        if (pause) await sleep(pause);
        await ctx.step(label, () => sleep(ms));
        return ctx.step('next', () => label);
      };
      const branches = [branch('slow', 0, 300), branch('fast', 0, 150), branch('late', 30, 0)];
      paths.push([await Promise.race(branches), await Promise.all(branches)]);
      if (ctx.attempt === 1) throw new Error('again');
    });
    await (await startPair(storage)).app.call(name);
    const path = ['late', ['slow', 'fast', 'late']];
    expect(paths).toEqual([path, path]);
  });

  test('a replay goes on past nested steps, and past steps that the code no longer has', async () => {
    const name = define(async (_, ctx) => {
      const [value] = await Promise.all([
        ctx.step('outer', () => ctx.step('inner', () => sleep(50, ctx.attempt))),
        ctx.attempt === 1 && ctx.step('dropped', () => 0),
      ]);
      if (ctx.attempt === 1) throw new Error('again');
      return value;
    });
    expect(await (await startPair(storage)).app.call(name)).toBe(1);
  });
});

test('records with no order replay by the time at which they finished', async () => {
  const steps = [20, 10].map((finishedAt, index) => ({
    label: `at ${finishedAt}`,
    index,
    state: 'completed' as const,
    startedAt: 0,
    finishedAt,
  }));
  const order = new StepOrder(new Map(steps.map((step) => [step.label, step])));
  expect(await Promise.race(steps.map((step) => order.replay(step).then(() => step.label)))).toBe('at 10');
});
