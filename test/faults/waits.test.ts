// Waits on a worker thread of a real node, through a crash, as `jr` and the metrics show them.
import { expect, test } from 'vitest';
import { runJr, startApp } from '../cli/support.ts';
import { eachStorage, freePort, startJrNode, until } from '../support/index.ts';
import { untilState } from '../support/rig.ts';

const JOBS = `
import { isMainThread } from 'node:worker_threads';
import { job } from 'job-reactor';
job('trial', { defer: true, maxAttempts: 1 }, async (_, ctx) => {
  const first = await ctx.step('first', () => ctx.node);
  await ctx.sleep('nap', '10ms');
  const paid = await ctx.waitFor('paid', { timeout: '1h' });
  const note = await ctx.waitFor('note');
  let release;
  const busy = ctx.step('busy', () => new Promise((resolve) => (release = resolve)));
  const stop = await ctx.waitFor('stop');
  release();
  await busy;
  return { first, paid, note, stop, isMainThread, node: ctx.node };
});
`;

eachStorage((storage) => {
  test('a job that waits on a thread outlives its node, with its timeout and its messages', async () => {
    const { app, options } = await startApp(storage.settings, { 'reactor_jobs/trial.js': JOBS });
    const port = await freePort();
    const node = await startJrNode(['--name', 'a', '--metrics-port', String(port)], options);
    await app.enqueue('trial', {}, { id: 't', keep: '1h' });
    const { runAt } = await untilState(app, 't', 'waiting');
    await app.send('t', 'note', 'early');
    const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    expect(metrics).toMatch(/jr_attempts_total\{name="trial".*outcome="waiting"\} [12]/);
    expect(metrics).toMatch(/jr_attempts_total\{name="trial".*outcome="retrying"\} 0/);

    node.child.kill('SIGKILL');
    await until(() => app.nodes().length === 0);
    await startJrNode(['--name', 'b'], options);
    expect((await untilState(app, 't', 'waiting')).runAt).toEqual(runAt);
    const [shown, missing] = await Promise.all([runJr(['show', 't'], options), runJr(['send', 'x', 'paid'], options)]);
    expect(shown.stdout).toMatch(/waits for the message "paid"[^]*1 unread[^]*paid +waiting, ends in/);
    expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('no job has the id') });
    expect(await runJr(['send', 't', 'paid', '{"cents":900}'], options)).toMatchObject({ stdout: 'Sent paid to t\n' });

    await until(async () => (await app.monitor().load('t'))?.steps.some(({ label }) => label === 'stop'));
    await app.send('t', 'stop');
    const paid = { cents: 900 };
    expect(await app.result('t')).toEqual({
      first: 'a',
      paid,
      note: 'early',
      stop: null,
      isMainThread: false,
      node: 'b',
    });
  });
});
