import { createServer } from 'node:net';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { addNode, define, failureOf, gate, range, reactor, startApp, startNode, untilState } from '../support/rig.ts';
import {
  eachStorage,
  freePort,
  onCleanup,
  spawnScript,
  startJrNode,
  startRedis,
  tempProject,
  until,
} from '../support/index.ts';

const where = define(({ n }, { node }) => ({ n, node }));

const JOBS = `
  import { job } from 'job-reactor';
  job('where', ({ n }, { node }) => ({ n, node }));
  job('stuck', (args, { node }) => (process.env.STUCK ? new Promise(() => {}) : node));`;

/** Says when it has started, and once its stdin ends, calls 100 jobs and prints what came back. */
const APP = `
  import { once } from 'node:events';
  import { JR } from 'job-reactor';
  console.log(JSON.stringify({ msg: 'started', ...(await JR.startDistributor()) }));
  await once(process.stdin.resume(), 'end');
  const results = await Promise.all(Array.from({ length: 100 }, (_, n) => JR.call('where', { n })));
  console.log(JSON.stringify({ msg: 'results', results }));
  await JR.stop();`;

/** Puts a port of the test's own in place of the default one, which the developer may be using. */
const REDIRECT = `
  const { prototype } = require('node:net').Server;
  const { listen } = prototype;
  prototype.listen = function (options) {
    return listen.call(this, { host: options.host, port: Number(process.env.TEST_PORT) });
  };`;

const project = () => tempProject({ 'reactor_jobs/jobs.js': JOBS, 'app.js': APP, 'redirect.cjs': REDIRECT });
const loopback = async () => `127.0.0.1:${await freePort()}`;

eachStorage((storage) => {
  test.each([
    ['the node dials', 'app'],
    ['the node dials', 'node'],
    ['the app dials', 'app'],
    ['the app dials', 'node'],
    ['both dial', 'node'],
  ])('when %s and the %s starts first, they meet once', async (who, first) => {
    const [port, listen] = [await freePort(), await loopback()];
    const [nodeDials, appDials] = [who !== 'the app dials', who !== 'the node dials'];
    const app = reactor({ ...storage.settings, ...(nodeDials && { port }), ...(appDials && { nodes: [listen] }) });
    const settings = { ...(nodeDials && { distributors: `127.0.0.1:${port}` }), ...(appDials && { listen }) };
    const start = () => startNode({ ...storage.settings, ...settings, name: 'worker' });
    if (first === 'node') await start();
    const result = app.call(where, { n: 1 });
    await app.startDistributor();
    if (first === 'app') await start();
    expect(await result).toEqual({ n: 1, node: 'worker' });
    await until(() => app.nodes().length);
    expect(await app.call(where, { n: 2 })).toEqual({ n: 2, node: 'worker' });
    expect(app.nodes()).toHaveLength(1);
    expect(app.logs.filter(({ level }) => level === 'error')).toEqual([]);
  });

  test('three apps share three nodes: each job runs once, and its result reaches its own app', async () => {
    const ran = new Map<string, number>();
    const name = define(({ n }, { node }) => (ran.set(node, (ran.get(node) ?? 0) + 1), n));
    const apps = await Promise.all([startApp(storage.settings), startApp(storage.settings), startApp()]);
    const distributors = apps.map(({ address }) => address);
    await Promise.all(range(3).map(() => startNode({ ...storage.settings, distributors, concurrency: 5 })));
    await until(() => apps.every((app) => app.nodes().length === 3));
    expect(await Promise.all(range(900).map((n) => apps[n % 3]!.call(name, { n })))).toEqual(range(900));
    expect([ran.size, [...ran.values()].reduce((a, b) => a + b)]).toEqual([3, 900]);
  });

  test('two apps that enqueue one id make one job, and both get its result', async () => {
    const hold = gate();
    let runs = 0;
    const name = define(() => hold.then(() => ++runs));
    const apps = await Promise.all([startApp(storage.settings), startApp(storage.settings)]);
    const distributors = apps.map(({ address }) => address);
    await Promise.all(range(2).map(() => startNode({ ...storage.settings, distributors })));
    await until(() => apps.every((app) => app.nodes().length === 2));
    const heard: number[] = [];
    const receipts = await Promise.all(apps.map((app) => app.enqueue(name, {}, { id: 'x' }, (_, n) => heard.push(n))));
    expect(receipts.filter(({ duplicate }) => duplicate)).toHaveLength(1);
    hold.open();
    await until(() => heard.length === 2);
    expect(heard).toEqual([1, 1]);
  });

  test('a node and an app share a process with no port, and start again after stop', async () => {
    const app = reactor(storage.settings);
    for (const n of range(2)) {
      const early = n === 0 && app.call(where, { n });
      await app.startNode({ name: 'inside' });
      expect(await (early || app.call(where, { n }))).toEqual({ n, node: 'inside' });
      await app.stop();
      expect(app.nodes()).toEqual([]);
    }
  });

  test('a second node with the same name is refused, and the first goes on', async () => {
    const app = await startApp(storage.settings);
    await addNode(app, { ...storage.settings, name: 'twin' });
    const error = await failureOf(startNode({ ...storage.settings, name: 'twin', distributors: app.address }));
    expect(error).toMatchObject({ code: 'NAME_TAKEN', message: expect.stringContaining('"twin"') });
    expect(await app.call(where, { n: 1 })).toEqual({ n: 1, node: 'twin' });
  });

  test('a node that is killed and restarted picks up its running, ready and timed jobs', async () => {
    const app = await startApp(storage.settings);
    const cwd = project();
    const flags = ['--name', 'worker', '--concurrency', '1', '--distributor', app.address];
    const first = await startJrNode(flags, { cwd, env: { ...storage.env, STUCK: '1' } });
    const here = { node: 'worker', strictNode: true };
    const results = [app.call('stuck', {}, { ...here, id: 'running' })];
    await untilState(app, 'running', 'running');
    results.push(app.call('stuck', {}, here), app.call('stuck', {}, { ...here, id: 'timed', after: 1 }));
    await until(() => app.monitor().load('timed'));
    await first.kill();
    await startJrNode(flags, { cwd, env: storage.env });
    expect(await Promise.all(results)).toEqual(['worker', 'worker', 'worker']);
  });

  test('notNode holds after a crash', async () => {
    const app = await startApp(storage.settings);
    const cwd = project();
    const start = (name: string, STUCK?: string) =>
      startJrNode(['--name', name, '--distributor', app.address], { cwd, env: { ...storage.env, STUCK } });
    const [doomed] = await Promise.all([start('doomed', '1'), start('banned')]);
    const result = app.call('stuck', {}, { id: 'x', notNode: 'banned' });
    await untilState(app, 'x', 'running');
    await doomed.kill();
    await untilState(app, 'x', 'ready');
    await start('allowed');
    expect(await result).toBe('allowed');
  });

  test('each job goes to a node that defines it', async () => {
    const app = await startApp(storage.settings);
    await startJrNode(['--name', 'outside', '--distributor', app.address], { cwd: project(), env: storage.env });
    await addNode(app, { ...storage.settings, name: 'inside' });
    const results = await Promise.all(range(400).map((n) => app.call(n % 2 ? 'where' : where, { n })));
    expect(results).toEqual(range(400).map((n) => ({ n, node: n % 2 ? 'outside' : 'inside' })));
  });

  test('a script that enqueues and stops at once ends by itself, and its job runs', async () => {
    let ran = false;
    const name = define(() => (ran = true));
    const listen = await loopback();
    await startNode({ ...storage.settings, listen });
    const script = `import { JR } from 'job-reactor'; void JR.enqueue('${name}'); await JR.stop();`;
    const env = { ...storage.env, JR_PORT: 'false', JR_NODES: listen };
    const child = spawnScript('app.js', [], { cwd: tempProject({ 'app.js': script }), env });
    expect(await child.exited, child.output).toEqual({ code: 0, signal: null });
    await until(() => ran);
  });
});

test('an app with no storage uses nodes on memory and on two Redis namespaces together', async () => {
  const { url: storage } = await startRedis();
  const app = await startApp();
  const nodes = { memory: {}, one: { storage, namespace: 'one' }, two: { storage, namespace: 'two' } };
  for (const [name, own] of Object.entries(nodes)) await addNode(app, { ...own, name, concurrency: 5 });
  const results = await Promise.all(range(300).map((n) => app.call(where, { n })));
  expect(results.map(({ n }) => n)).toEqual(range(300));
  expect(new Set(results.map(({ node }) => node)).size).toBe(3);
  const names = range(60).map((n) => Object.keys(nodes)[n % 3]!);
  const named = await Promise.all(names.map((node) => app.call(where, {}, { node, strictNode: true })));
  expect(named.map(({ node }) => node)).toEqual(names);
});

test('an app with storage sends a job to a node on another storage only if the job names it', async () => {
  const { url: storage } = await startRedis();
  const app = await startApp({ storage });
  await addNode(app, { name: 'memory' });
  await addNode(app, { storage, namespace: 'other', name: 'foreign' });
  const unnamed = Promise.all(range(20).map((n) => app.call(where, { n })));
  for (const node of ['memory', 'foreign']) expect(await app.call(where, {}, { node })).toEqual({ node });
  await addNode(app, { storage, name: 'same', concurrency: 1 });
  expect(await unnamed).toEqual(range(20).map((n) => ({ n, node: 'same' })));
});

test('with Redis, jobs and results get through with no link at all, and a node that listens is found', async () => {
  const { url: storage } = await startRedis();
  const app = reactor({ storage });
  await startNode({ storage, name: 'unlinked' });
  expect(await Promise.all(range(700).map(async (n) => (await app.call(where, { n })).n))).toEqual(range(700));
  expect(app.nodes()).toEqual([]);
  await startNode({ storage, name: 'listening', listen: await loopback() });
  expect(await until(() => app.nodes()[0])).toMatchObject({ name: 'listening' });
});

test('four processes of one app on Redis need no settings of their own', async () => {
  const [{ url }, port, cwd] = [await startRedis(), await freePort(), project()];
  const env = { JR_STORAGE: url, TEST_PORT: String(port), NODE_OPTIONS: '--require ./redirect.cjs' };
  const apps = range(4).map(() => spawnScript('app.js', [], { cwd, env }));
  await startJrNode(['--name', 'worker', '--storage', url, '--distributor', `127.0.0.1:${port}`], { cwd });
  const started = await Promise.all(apps.map((app) => app.waitForLog('started')));
  expect(started.flatMap((line) => line.port ?? [])).toEqual([port]);
  for (const app of apps) app.child.stdin!.end();
  for (const app of apps) {
    expect((await app.waitForLog('results')).results).toEqual(range(100).map((n) => ({ n, node: 'worker' })));
    expect(await app.exited).toEqual({ code: 0, signal: null });
  }
});

test('a port that is taken is named in the error, and the next call tries afresh', async () => {
  const port = await freePort();
  const squatter = createServer().listen(port, '127.0.0.1');
  onCleanup(() => squatter.close());
  await once(squatter, 'listening');
  const app = reactor({ port });
  const taken = { code: 'LISTEN_FAILED', message: expect.stringContaining(`127.0.0.1:${port}: the port is taken`) };
  await expect(app.call(where)).rejects.toMatchObject(taken);
  await expect(app.startDistributor()).rejects.toMatchObject(taken);
  await once(squatter.close(), 'close');
  expect(await app.startDistributor()).toMatchObject({ port });
});

test('a Redis that is down is named in the error, without its password', async () => {
  const redis = await startRedis();
  await redis.stop();
  const app = reactor({ storage: `redis://:hunter2@127.0.0.1:${redis.port}/0`, enqueueTimeout: '300ms' });
  for (const error of await Promise.all([app.enqueue(where), app.startNode()].map(failureOf))) {
    expect(error).toMatchObject({ code: 'STORAGE_UNAVAILABLE', message: expect.stringContaining(`:${redis.port}`) });
    expect(error.message + JSON.stringify(app.logs)).not.toContain('hunter2');
  }
});
