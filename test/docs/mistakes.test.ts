// What a new user gets wrong after the README's quick start. Each mistake must be named, with the way out.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ownPort, quickStart } from './support.ts';
import {
  eachStorage,
  freePort,
  spawnJrNode,
  spawnScript,
  startJrNode,
  startRedis,
  tempProject,
} from '../support/index.ts';

const { files } = quickStart();

/** The quick start's project, with `code` as its app if that is given. */
async function setUp(variables: Record<string, string>, code?: string, more = {}) {
  const own = code && { 'app.mjs': `import { JR } from 'job-reactor';\n${code}\nawait JR.stop();` };
  const cwd = tempProject({ ...files, ...own, ...more });
  const env = { ...variables, ...(await ownPort()) };
  return {
    cwd,
    env,
    node: (...flags: string[]) => startJrNode(['--name', 'worker_1', ...flags], { cwd, env }),
    app: (folder = cwd) => spawnScript(join(cwd, 'app.mjs'), [], { cwd: folder, env }),
  };
}

const warningsOf = (process) => process.logs.filter(({ level }) => level === 40).map(({ msg }) => msg);

eachStorage((storage) => {
  test.each(['call', 'enqueue'])('a misspelt name given to JR.%s is answered with the right one', async (method) => {
    const { node, app } = await setUp(storage.env, `await JR.${method}('gret', { name: 'Ada' });`);
    await node();
    const { msg } = await app().waitForLog(/no connected node defines the job "gret"/);
    expect(msg).toContain('did you mean "greet"?');
  });

  test('a job on a queue that no node takes says so', async () => {
    const { node, app } = await setUp(storage.env, `await JR.call('greet', {}, { queue: 'mails' });`);
    await node('--queues', 'mail');
    expect((await app().waitForLog(/"greet" waits/)).msg).toMatch(/takes the queue "mails".*check --queues/);
  });

  test('a job that insists on a node which is not there says so', async () => {
    const { node, app } = await setUp(storage.env, `await JR.call('greet', {}, { node: 'w1', strictNode: true });`);
    await node();
    expect((await app().waitForLog(/"greet" waits/)).msg).toContain('for the node "w1", which is not running');
  });
});

test('an app that stops with no node running says that its job is lost', async () => {
  const app = (await setUp({}, `await JR.enqueue('greet', { name: 'Ada' });`)).app();
  await app.exited;
  expect(warningsOf(app).at(-1)).toMatch(/reached no node, and ends? with this process/);
});

test.each([
  ['memory', ['--storage', 'memory']],
  ['another namespace', ['--namespace', 'other']],
])('an app on Redis says that its node is on %s', async (_, flags) => {
  const { node, app } = await setUp({ JR_STORAGE: (await startRedis()).url });
  await node(...flags);
  const { msg } = await app().waitForLog(/"greet" waits/);
  expect(msg).toContain(`the node "worker_1" is not on this app's storage; give both the same storage and namespace`);
});

test('milliseconds given as seconds are pointed out in each enqueue option, and round hours and days are not', async () => {
  const options = [
    { after: 5000 },
    { period: 3_600_000 },
    { timeout: 30_000 },
    { debounce: { key: 'k', wait: 2000 } },
    { after: 3600, period: 86_400, timeout: 7200, keep: 604_800, priority: 5000 },
  ];
  const code = `for (const [n, each] of ${JSON.stringify(options)}.entries()) await JR.enqueue('job' + n, {}, each);`;
  const app = (await setUp({}, code)).app();
  await app.exited;
  expect(warningsOf(app).filter((line) => line.includes('counts seconds'))).toEqual([
    'after: 5000 delays the job by 1.4h; a number counts seconds, so for milliseconds write "5000ms"',
    'period: 3600000 is 41.7d; a number counts seconds, so for milliseconds write "3600000ms"',
    'timeout: 30000 is 8.3h; a number counts seconds, so for milliseconds write "30000ms"',
    'debounce.wait: 2000 is 33.3m; a number counts seconds, so for milliseconds write "2000ms"',
  ]);
});

test('a node points out milliseconds in its settings and in the options of its jobs', async () => {
  const mail = `import { job } from 'job-reactor'; job('mail', { rateLimit: { max: 10, per: 1000 } }, () => {});`;
  const { node } = await setUp({ JR_LEASE: '15000' }, undefined, { 'reactor_jobs/mail.mjs': mail });
  expect(warningsOf(await node())).toEqual([
    expect.stringMatching(/^lease: 15000 is 4.2h; .* "15000ms"$/),
    expect.stringMatching(/^job\("mail"\).rateLimit.per: 1000 is 16.7m; .* "1000ms"$/),
  ]);
});

test('jr-node in the wrong folder exits with the path that it tried, and no stack', async () => {
  const { cwd, env } = await setUp({});
  const node = spawnJrNode([], { cwd: join(cwd, 'reactor_jobs'), env });
  expect((await node.exited).code).toBe(1);
  expect(node.stderr).toContain(`there is no job directory ${join(cwd, 'reactor_jobs/reactor_jobs')}; start in the`);
  expect(node.output).not.toMatch(/^\s+at /m);
});

test('JR.startNode in the wrong folder is named as the likely cause of a job that waits', async () => {
  const { cwd, app } = await setUp({}, `await JR.startNode(); await JR.call('greet');`);
  const { msg } = await app(join(cwd, 'reactor_jobs')).waitForLog(/defines the job "greet"/);
  expect(msg).toContain('check their folder or jobDirectory');
});

test('with Redis down the app fails, naming it, and the node says so and starts once it is up', async () => {
  const port = await freePort();
  const { cwd, env, app } = await setUp({ JR_STORAGE: `redis://127.0.0.1:${port}/0`, JR_ENQUEUE_TIMEOUT: '1s' });
  const [failing, node] = [app(), spawnJrNode([], { cwd, env })];
  expect((await failing.exited).code).toBe(1);
  // The second wording is for a timeout that comes before the first connection has been refused.
  expect(failing.stderr).toMatch(
    new RegExp(`JobReactorError: Redis at 127.0.0.1:${port} (is unreachable|does not answer)`),
  );
  await node.waitForOutput(`Redis at 127.0.0.1:${port} is unreachable`);

  await startRedis({ port });
  await node.waitForLog('node started');
});
