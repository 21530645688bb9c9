// The test kit among its surroundings: the app's own settings, other kits, and test runners.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { job, JR } from 'job-reactor';
import { testReactor } from 'job-reactor/testing';
import { expect, test, vi } from 'vitest';
import { freePort, onCleanup, ROOT, spawnScript, tempProject, TestProcess } from '../support/index.ts';

function start(options = {}) {
  const jobs = testReactor({ logLevel: 'silent', ...options });
  onCleanup(() => jobs.stop());
  return jobs;
}

/** A port that is taken, and counts who calls it. */
async function trap() {
  const seen = { port: await freePort(), connections: 0 };
  const server = createServer((socket) => (seen.connections++, socket.destroy()));
  await once(server.listen(seen.port, '127.0.0.1'), 'listening');
  onCleanup(() => server.close());
  return seen;
}

async function runScript(source, files = {}, env = {}) {
  const imports = `import { job, JR } from 'job-reactor'; import { testReactor } from 'job-reactor/testing';`;
  const script = spawnScript('main.js', [], { cwd: tempProject({ 'main.js': imports + source, ...files }), env });
  expect({ ...(await script.exited), stderr: script.stderr }).toMatchObject({ code: 0, stderr: '' });
  return JSON.parse(script.stdout);
}

const signals: AbortSignal[] = [];
job('where', (_args, ctx) => ctx.node);
job('stuck', (_args, ctx) => new Promise(() => signals.push(ctx.signal)));

test('it takes JR from a running app, and gives it back as it was', async () => {
  onCleanup(() => JR.stop());
  await JR.startDistributor({ port: await freePort(), logLevel: 'silent' });
  await JR.startNode({ name: 'real', port: false, logLevel: 'silent' });

  const jobs = start({ inline: true });
  expect(await JR.call('where')).toBe('test');
  await jobs.stop();
  expect(await JR.call('where')).toBe('real');
  expect(jobs.enqueued()).toHaveLength(1);
  await expect(jobs.drain()).rejects.toMatchObject({ code: 'STOPPED' });
});

test('a new one starts empty, and stops one that was left running', async () => {
  const first = start({ inline: true });
  await JR.enqueue('where', {}, { after: 1 });
  const second = start();
  await expect(first.drain()).rejects.toMatchObject({ code: 'STOPPED' });
  await first.stop();

  const { id } = await JR.enqueue('where');
  expect(await JR.monitor().load(id)).toMatchObject({ state: 'ready' });
  expect(await second.advance(1)).toMatchObject([{ id }]);
});

test('it outlives a JR.stop() of the code under test', async () => {
  const jobs = start();
  await jobs.drain();
  await JR.enqueue('where');
  await JR.stop();
  await JR.enqueue('where');
  expect(await jobs.drain()).toHaveLength(2);
});

test("under a runner's fake timers it drains, advances, and stops a job that hangs", async () => {
  vi.useFakeTimers({ now: new Date('2031-05-01T00:00Z') });
  onCleanup(() => vi.useRealTimers());
  const jobs = start({ patience: '10ms' });
  await JR.enqueue('where', {}, { after: '1h' });
  await JR.enqueue('stuck');
  expect(await jobs.advance('1h')).toMatchObject([{ startedAt: new Date('2031-05-01T01:00Z') }]);

  const draining = jobs.drain();
  await jobs.stop();
  expect(await draining).toEqual([]);
  expect(signals.at(-1)!.reason).toMatchObject({ code: 'SHUTDOWN' });
});

test("the app's policy and middleware apply, its servers are left alone, and nothing stays open", async () => {
  const server = await trap();
  const address = `127.0.0.1:${server.port}`;
  const outcome = await runScript(
    `const wiring = { storage: 'redis://${address}', shards: 4, namespace: 'live', port: ${server.port}, secret: 's',
       nodes: '${address}', distributors: '${address}', listen: '${address}' };
     JR.use({ enqueue: (job, next) => ((job.args.tenant = 'acme'), next()) });
     job('fail', ({ tenant }) => Promise.reject(new Error(tenant)));
     const jobs = testReactor({ logLevel: 'silent' });
     await JR.enqueue('fail', {});
     JR.configure({ ...wiring, maxAttempts: 2, queues: 'other', jobDirectory: 'absent' });
     await JR.startDistributor(wiring);
     await JR.startNode({ ...wiring, name: 'own' });
     const runs = (await jobs.advance('1d')).map(({ outcome, error }) => outcome + ' ' + error.message);
     const during = process.getActiveResourcesInfo().filter((kind) => /TCP|Message/.test(kind));
     await jobs.stop();
     await new Promise(setImmediate);
     const after = process.getActiveResourcesInfo().filter((kind) => !/Pipe|Req/.test(kind));
     console.log(JSON.stringify({ runs, during, after }));`,
    {},
    { JR_STORAGE: `redis://${address}`, JR_MAX_ATTEMPTS: '7' },
  );
  expect(outcome).toEqual({ runs: ['retrying acme', 'failed acme'], during: [], after: [] });
  expect(server.connections).toBe(0);
});

test('it loads a job directory only if given one, even inline and with a schedule in it', async () => {
  const file = `import { job, JR } from 'job-reactor';
    job('greet', (): string => 'hello');
    await JR.schedule('daily', 'greet', {}, { cron: '0 9 * * *' });`;
  const outcome = await runScript(
    `const outcome = [];
     for (const jobDirectory of [undefined, 'absent', 'reactor_jobs', 'reactor_jobs']) {
       const jobs = testReactor({ inline: true, logLevel: 'silent', jobDirectory });
       const results = JR.enqueue('greet').then(() => jobs.drain()).then((runs) => runs.map(({ result }) => result));
       outcome.push(await results.catch(({ code }) => code));
       await jobs.stop();
     }
     console.log(JSON.stringify(outcome));`,
    { 'reactor_jobs/greet.ts': file },
  );
  expect(outcome).toEqual([[], 'JOB_FILE', ['hello'], ['hello']]);
});

test('the example in the manual passes under node:test, which then ends by itself', async () => {
  const [, example] = /```js\n([^]*?)```/.exec(readFileSync(join(ROOT, 'docs/testing.md'), 'utf8'))!;
  const cwd = tempProject({ 'jobs.test.js': example! });
  const runner = new TestProcess(process.execPath, ['--test', '--test-reporter=tap'], { cwd });
  expect({ ...(await runner.exited), output: runner.output }).toMatchObject({ code: 0 });
  expect(runner.output).toMatch(/# pass 3\n# fail 0/);
});
