import { expect, test } from 'vitest';
import { spawnScript, startJrNode, tempProject, until } from '../support/index.ts';
import { startApp } from './support.ts';

const NOISY = `
import { job } from 'job-reactor';
const noisy = ({ lines }, ctx) => { for (let n = 0; n < lines; n++) ctx.log.info('noise ' + 'x'.repeat(100_000)); };
job('noisy', noisy);
job('noisy-thread', { defer: true }, noisy);`;

async function startUnread(...args: string[]) {
  const { app, options } = await startApp({}, { 'reactor_jobs/noisy.js': NOISY });
  const node = await startJrNode(args, options);
  node.child.stdout!.pause();
  return { app, node };
}

test('jobs end while nobody reads the log, and every line is either written or counted', async () => {
  const { app, node } = await startUnread('--metrics-port', '0');
  await app.call('noisy', { lines: 100 });
  await app.call('noisy-thread', { lines: 20 });
  const metrics = await (await fetch((await node.waitForLog('serving metrics')).url)).text();

  node.child.stdout!.resume();
  await until(() => node.stdout.slice(-200).includes('were dropped'));
  const { logs } = node;
  const { dropped } = logs.at(-1)!;
  expect(logs.filter(({ msg }) => msg.startsWith('noise'))).toHaveLength(120 - dropped);
  expect(metrics).toMatch(new RegExp(`^jr_log_lines_dropped_total\\S* ${dropped}$`, 'm'));
});

test('a node whose log is never read still stops, and says what it dropped', async () => {
  const { app, node } = await startUnread();
  await app.call('noisy', { lines: 20 });
  node.signal('SIGTERM');
  await until(() => node.child.exitCode === 0 && /\d+ log lines were dropped/.test(node.stderr));
  node.child.stdout!.resume();
  expect(await node.exited).toMatchObject({ code: 0 });
});

test.each([
  ['JSON', ''],
  ['readable', 'process.stdout.isTTY = true;'],
])('%s lines that wait for a slow reader are written at exit', async (_, setUp) => {
  const main = `${NOISY}
    import { JR } from 'job-reactor';
    ${setUp}
    JR.configure({ port: false });
    await JR.startNode();
    await JR.call('noisy', { lines: 20 });
    console.error('exiting');
    process.exit(0);`;
  const script = spawnScript('main.js', [], { cwd: tempProject({ 'main.js': main }) });
  script.child.stdout!.pause();
  await script.waitForOutput('exiting');
  script.child.stdout!.resume();
  await script.exited;
  expect(script.stdout.match(/noise x{100000}/g)).toHaveLength(20);
});
