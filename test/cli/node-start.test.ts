import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ENCODINGS, expectRefusal, JOBS, startApp } from './support.ts';
import { freePort, onCleanup, spawnJrNode, startJrNode, startRedis, tempProject, until } from '../support/index.ts';

const project = (files = {}) => tempProject({ 'reactor_jobs/jobs.js': JOBS, ...files });

describe('settings', () => {
  test('flags win over variables, which win over the file', async () => {
    const config = JSON.stringify({ name: 'file', concurrency: 3, queues: ['file'] });
    const { app, options } = await startApp({}, { 'jr.config.json': config });
    await startJrNode(['--name', 'flag'], { ...options, env: { ...options.env, JR_NAME: 'env', JR_QUEUES: 'a, b' } });
    const [node] = await until(async () => (await app.monitor().nodes()).length > 0 && app.monitor().nodes());
    expect(node).toMatchObject({ name: 'flag', queues: ['a', 'b'], concurrency: 3 });
  });

  test('a node dials every --distributor, and runs only its queues and priorities', async () => {
    const [first, second] = [await startApp(), await startApp()];
    const dial = [first, second].flatMap(({ port }) => ['--distributor', `127.0.0.1:${port}`]);
    await startJrNode([...dial, '--queues', 'a,b', '--min-priority', '-5', '--max-priority', '5'], { cwd: project() });
    const ran: unknown[] = [];
    for (const options of [{ queue: 'c' }, { queue: 'a', priority: -6 }, { queue: 'a', priority: 6 }]) {
      await first.app.enqueue('echo', {}, options, () => ran.push(options));
    }
    expect(await first.app.call('echo', { n: 1 }, { queue: 'a', priority: 5 })).toEqual({ n: 1 });
    expect(await second.app.call('echo', { n: 2 }, { queue: 'b', priority: -5 })).toEqual({ n: 2 });
    expect(ran).toEqual([]);
  });

  async function nameFrom(files, args: string[] = []) {
    const env = { JR_PORT: String(await freePort()) };
    const node = await startJrNode(args, { cwd: project(files), env });
    return (await node.waitForLog('node started')).node;
  }

  test.each([
    ['jr.config.ts', 'const name: string = "zoë"; export default { name };', 'module'],
    ['jr.config.js', '\ufeffexport default {\r\n name: "zoë" };\r\n', 'module'],
    ['jr.config.js', 'module.exports = { name: "zoë" };', 'commonjs'],
    ['jr.config.mjs', 'export const name = "zoë";', 'commonjs'],
  ])('it reads %s: %j', async (file, source, type) => {
    const jobs = { 'jobs/jobs.mjs': JOBS, 'package.json': JSON.stringify({ type }) };
    expect(await nameFrom({ [file]: source, ...jobs }, ['--jobs', 'jobs'])).toBe('zoë');
  });

  test.each(Object.entries(ENCODINGS))('it reads jr.config.json with %s', async (_, encode) => {
    expect(await nameFrom({ 'jr.config.json': encode('{\n  "name": "zoë 日本"\n}\n') })).toBe('zoë 日本');
  });

  test('paths in a --config file are relative to that file', async () => {
    const config = '{ "jobDirectory": "work", "pidFile": "node.pid" }';
    const { app, options } = await startApp(
      {},
      { 'etc/a.json': config, 'etc/work/a.js': `import { job } from 'job-reactor'; job('mine', () => 7);` },
    );
    const node = await startJrNode(['--config', 'etc/a.json'], options);
    expect(await app.call('mine', {})).toBe(7);
    expect(readFileSync(join(options.cwd, 'etc/node.pid'), 'utf8')).toBe(`${node.pid}\n`);
  });

  test('a misspelt variable gets a warning', async () => {
    const env = { JR_STORGE: 'redis://127.0.0.1:1', JR_PORT: String(await freePort()) };
    const node = await startJrNode([], { cwd: project(), env });
    expect(node.stderr).toBe('warning: JR_STORGE is not a setting, and is ignored; did you mean JR_STORAGE?\n');
  });
});

describe('bad input', () => {
  test.each([
    [['--concurency', '3'], /unknown option '--concurency'\n.*--concurrency/],
    [['--concurrency', '0x10'], /--concurrency: "0x10" is not a whole number/],
    [['--shutdown-timeout', '10 mins ago'], /--shutdown-timeout: "10 mins ago" is not a duration/],
    [['--distributor', 'app1'], /--distributor: "app1" is not an address/],
    [['--storage', 'localhost'], /--storage: "localhost" is not a storage/],
    [['--min-priority', '5', '--max-priority', '1'], /5 is above maxPriority/],
    [['worker_1'], /"worker_1" is not expected here/],
    [['-n', '0'], /--processes: 0 is not a whole number from 1/],
    [['--metrics-host', '127.0.0.1'], /--metrics-host: it needs --metrics-port/],
    [['--config', 'none.json'], /none\.json: there is no such file/],
    [['--\u001b[2J'], /unknown option '--\\u001b\[2J'/],
  ])('%j', (args, message) => expectRefusal(spawnJrNode(args, { cwd: project() }), 2, message));

  test('a bad variable is named', () => {
    const node = spawnJrNode([], { cwd: project(), env: { JR_METRICS_PORT: 'http' } });
    return expectRefusal(node, 2, /JR_METRICS_PORT: "http" is not a whole number/);
  });

  test.each([
    [{ 'jr.config.json': '{ "concurency": 3 }' }, /jr\.config\.json: unknown option "concurency"; did you mean/],
    [{ 'jr.config.json': '{\n"a": 1,\n}' }, /jr\.config\.json: it is not valid JSON at line 3: remove the comma/],
    [{ 'jr.config.json': '// ours\n{ "concurrency": 3 }' }, /at line 1: JSON has no comments/],
    [{ 'jr.config.json': '{\n\n"secret": hunter2hunter2 }' }, /not valid JSON at line 3: Unexpected token 'h'\n$/],
    [{ 'jr.config.json': '[]' }, /is not an object of settings/],
    [{ 'jr.config.json': Buffer.from('{\n"name": "zoë" }', 'latin1') }, /line 2 is not valid UTF-8/],
    [{ 'jr.config.js': ENCODINGS['UTF-16']('export default {}') }, /jr\.config\.js: .*save it as UTF-8/],
    [{ 'jr.config.ts': 'export default {' }, /jr\.config\.ts: it cannot be loaded/],
    [{ 'jr.config.js': '', 'jr.config.json': '{}' }, /jr\.config\.js: jr\.config\.json is here too/],
  ])('a bad config file (%#)', (files, message) => expectRefusal(spawnJrNode([], { cwd: project(files) }), 2, message));

  test.each([
    ['--listen', (port) => `127.0.0.1:${port}`],
    ['--metrics-port', String],
  ])('a taken port for %s', async (flag, value) => {
    const port = await freePort();
    const server = createServer();
    await once(server.listen(port, '127.0.0.1'), 'listening');
    onCleanup(() => server.close());
    await expectRefusal(
      spawnJrNode([flag, value(port)], { cwd: project() }),
      1,
      new RegExp(`${port}.* (in use|taken)`),
    );
  });

  test('a name that a live node has', async () => {
    const { app, options } = await startApp();
    await startJrNode(['--name', 'twin'], options);
    const first = await app.call('where', {});
    await expectRefusal(spawnJrNode(['--name', 'twin'], options), 1, /"twin"/);
    expect(await app.call('where', {})).toEqual(first);
  });

  test('a memory node says when no app answers', async () => {
    const address = `127.0.0.1:${await freePort()}`;
    const node = spawnJrNode(['--distributor', address], { cwd: project() });
    await node.waitForLog(`no app answers at ${address} yet; waiting for one`);
  });

  test('a Redis that is away is waited for, with one warning', async () => {
    const port = await freePort();
    const env = { JR_PORT: String(await freePort()) };
    const node = spawnJrNode(['--storage', `redis://127.0.0.1:${port}/0`], { cwd: project(), env });
    await node.waitForOutput(`127.0.0.1:${port}`);
    await startRedis({ port });
    await node.waitForLog('node started');
    expect(node.logs.filter(({ level, msg }) => ['warn', 40].includes(level) && /redis/i.test(msg))).toHaveLength(1);
  });
});

describe('job files', () => {
  test.each(['module', 'commonjs'])('every kind loads in a package of type %s', async (type) => {
    const esm = (name) => `import { job } from 'job-reactor';\njob('${name}', () => '${name}');`;
    const cjs = (name) => `const { job } = require('job-reactor');\njob('${name}', () => '${name}');`;
    const { app, options } = await startApp(
      {},
      {
        'package.json': JSON.stringify({ type }),
        'work/a.js': (type === 'module' ? esm : cjs)('js'),
        'work/b.mjs': `\ufeff${esm('mjs').replace('\n', '\r\n')}`,
        'work/c.cjs': cjs('cjs'),
        'work/deep/d.ts': `${esm('ts')}\nenum Typed { A }`,
        'work/e.mts': `${esm('mts')}\nconst typed: number = 1;`,
        'work/a.test.ts': 'throw new Error("a test was loaded");',
        'work/types.d.ts': 'declare const x: number; throw new Error("types were loaded");',
      },
    );
    await startJrNode(['--jobs', 'work'], options);
    const names = ['js', 'mjs', 'cjs', 'ts', 'mts'];
    expect(await Promise.all(names.map((name) => app.call(name, {})))).toEqual(names);
  });

  test.each([
    [{ 'reactor_jobs/broken.js': 'job(' }, /broken\.js/],
    [{ 'reactor_jobs/broken.ts': 'const a: = 1' }, /broken\.ts/],
    [{ 'reactor_jobs/broken.js': 'import "not-installed";' }, /broken\.js.*not-installed/s],
    [
      { 'reactor_jobs/twin.ts': `import { job } from 'job-reactor'; job('echo', () => {});` },
      /^(?=.*jobs\.js).*twin\.ts/s,
    ],
  ])('start-up names the file at fault: %j', (files, message) => {
    return expectRefusal(spawnJrNode([], { cwd: project(files) }), 1, message);
  });

  test('the wrong folder', () => expectRefusal(spawnJrNode([], { cwd: tempProject() }), 1, /reactor_jobs/));
});

describe('--pid-file', () => {
  test('is held while the node runs, refused to another, and replaced after a crash', async () => {
    const { options } = await startApp();
    const [args, file] = [['--pid-file', 'node.pid'], join(options.cwd, 'node.pid')] as const;
    const first = await startJrNode([...args], options);
    await expectRefusal(spawnJrNode([...args], options), 1, new RegExp(`process ${first.pid} has it`));
    expect(readFileSync(file, 'utf8')).toBe(`${first.pid}\n`);

    await first.kill();
    const second = await startJrNode([...args], options);
    expect(readFileSync(file, 'utf8')).toBe(`${second.pid}\n`);
    await second.stop();
    expect(existsSync(file)).toBe(false);
  });

  test('does not overwrite a file that holds something else', async () => {
    const cwd = project();
    await expectRefusal(spawnJrNode(['--pid-file', 'reactor_jobs/jobs.js'], { cwd }), 1, /other than a process id/);
    expect(readFileSync(join(cwd, 'reactor_jobs/jobs.js'), 'utf8')).toBe(JOBS);
  });
});
