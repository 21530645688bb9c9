import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ENCODINGS, expectRefusal, runJr, spawnJr, startApp } from './support.ts';
import { freePort, ROOT, spawnJrNode, startJrNode, startRedis, tempProject, until } from '../support/index.ts';

describe('bad input is refused before any connection', () => {
  test.each([
    [['lst'], /unknown command 'lst'\n.*list/],
    [['list', 'faild'], /"faild" is not one of scheduled/],
    [['list', '--limit', 'ten'], /--limit: "ten" is not a whole number/],
    [['retry'], /give job ids, a filter such as --name, or --all/],
    [['rm', 'a', '--state', 'failed'], /ids or a filter, not both/],
    [['clear', '--name', '', '--yes'], /--name: "" is not/],
    [['clear', 'failed', '--yes'], /"failed" is not expected here; the usage is `jr clear \[options\]`/],
    [['queues', 'puase', 'mail'], /"puase" is not expected here; did you mean "pause"/],
    [['pause', 'mail'], /use `jr queues pause QUEUE`/],
    [['cancel', '--state', 'failed', '--yes'], /--state: only an unfinished job can be cancelled/],
    [['enqueue', 'a', '{name: 1}'], /args: it is not valid JSON.*double quotes/],
    [['enqueue', 'a', '{"id": 9007199254740993}'], /9007199254740993 is too large to keep exactly/],
    [['enqueue', 'a', '-f', 'none.json'], /none\.json: there is no such file/],
    [['enqueue', 'a', '-f', 'big.json'], /big\.json: it is over the limit of 400 bytes/],
    [['enqueue', 'a', '--run-at', 'tomorrow'], /--run-at: "tomorrow" is not a time/],
    [['enqueue', 'a', '--cron', '0 9 * * *', '--period', '1h'], /cannot be combined/],
    [['dashboard', '--host', '0.0.0.0'], /"0\.0\.0\.0" is not loopback.*--auth/],
    [['dashboard', '--auth', 'hunter2'], /^jr: --auth: it must be a user and a password, as "user:password"\n$/],
  ])('%j', async (args, message) => {
    const cwd = tempProject({ 'big.json': JSON.stringify('x'.repeat(500)) });
    const env = { JR_MAX_PAYLOAD_BYTES: '100', JR_PORT: String(await freePort()) };
    await expectRefusal(spawnJr(args, { cwd, env }), 2, message);
  });
});

test('an args file gives the same args however it was saved', async () => {
  const args = { name: 'zoë 日本 😀', id: '9007199254740993', 'a\\': '"', ratio: 0.1234567890123456 };
  const saved = Object.values(ENCODINGS).map((encode, n) => [`${n}.json`, encode(JSON.stringify(args, null, 2))]);
  const { app, options } = await startApp({}, Object.fromEntries(saved));
  for (const [file] of saved) {
    const { stdout } = await runJr(['enqueue', 'echo', '-f', String(file)], options);
    expect((await app.monitor().load(stdout.trim()))?.args).toEqual(args);
  }
});

test('with no app or no Redis to ask, it fails and says where it looked', async () => {
  const [cwd, port] = [tempProject(), await freePort()];
  const noApp = spawnJr(['stats', '--distributor', `127.0.0.1:${port}`], { cwd });
  const noRedis = spawnJr(['stats', '--storage', `redis://me:hunter2@127.0.0.1:${port}/0`], { cwd });
  for (const jr of [noApp, noRedis]) await expectRefusal(jr, 1, new RegExp(`^jr: .*127\\.0\\.0\\.1:${port}.*\n$`));
  expect(noRedis.output).not.toContain('hunter2');
});

test('stats --watch shows a Redis outage, and outlives it', async () => {
  const redis = await startRedis();
  const watch = spawnJr(['stats', '-w', '50ms', '--json', '--storage', redis.url], { cwd: tempProject() });
  await until(() => watch.logs.at(-1)?.counts);
  await redis.stop();
  expect((await until(() => watch.logs.at(-1)?.error)).code).toBe('STORAGE_UNAVAILABLE');
  await redis.start();
  await until(() => watch.logs.at(-1)?.counts);
});

test('when the last node has died, it is not shown as alive, and its job says so', async () => {
  const { app, options } = await startApp({ storage: (await startRedis()).url });
  const node = await startJrNode(['--name', 'last', '--lease', '2s'], options);
  await app.enqueue('sleep', { ms: 600_000 });
  await node.waitForLog('sleeping');
  await node.kill();
  await until(async () => (await app.monitor().nodes()).length === 0);
  const [stats, list] = await Promise.all([runJr(['stats'], options), runJr(['list'], options)]);
  expect(stats.stdout).toMatch(/^Nodes +none, so no job can run$/m);
  expect(list.stdout).toMatch(/running .*its node "last" has gone/);
});

test('dashboard serves on loopback, behind its login', async () => {
  const { options } = await startApp();
  const env = { ...options.env, JR_DASHBOARD_AUTH: 'ops:pass:word' };
  const jr = spawnJr(['dashboard', '--port', '0', '--base-path', '/jobs', '--json'], { ...options, env });
  const { url } = await until(() => jr.logs[0]);
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/jobs\/$/);
  expect((await fetch(url)).status).toBe(401);
  const page = await fetch(url, { headers: { authorization: `Basic ${btoa('ops:pass:word')}` } });
  expect([page.status, page.headers.get('content-type')]).toEqual([200, expect.stringContaining('text/html')]);
  expect(await jr.stop()).toEqual({ code: 0, signal: null });
});

test('the manual has every command and flag that --help lists', async () => {
  const manual = readFileSync(join(ROOT, 'docs/commands.md'), 'utf8');
  const node = spawnJrNode(['--help']);
  const top = await runJr(['--help']);
  const commands = [
    ...top.stdout
      .split('Commands:')[1]!
      .split('\n\n')[0]!
      .matchAll(/^ {2}([a-z-]+)/gm),
  ].map(([, name]) => name!);
  expect(commands).toContain('run-now');
  const helps = await Promise.all(
    ['enqueue', 'list', 'resume', 'rm', 'stats', 'dashboard'].map((name) => runJr([name, '-h'])),
  );
  expect([(await node.exited).code, top.code]).toEqual([0, 0]);
  const flags = [node, top, ...helps].flatMap(({ stdout }) => stdout.match(/(?<=^ {2}(-\w, )?)--[a-z-]+/gm)!);
  const wanted = [...commands.filter((name) => name !== 'help').map((name) => `jr ${name}`), ...flags];
  expect(wanted.filter((word) => !manual.includes(word))).toEqual([]);
});
