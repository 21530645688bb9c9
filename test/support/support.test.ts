// Fault tests prove nothing unless these helpers really cause the fault.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Cluster, Redis } from 'ioredis';
import { describe, expect, test } from 'vitest';
import { launchBrowser } from './browser.ts';
import { cleanupScope } from './cleanup.ts';
import * as support from './index.ts';

const { onCleanup, until } = support;

describe('the proxy', () => {
  async function echoLink() {
    const port = await support.freePort();
    const seen = { server: '', client: '' };
    const server = createServer((socket) => socket.on('data', (data) => (seen.server += String(data))).pipe(socket));
    await once(server.listen(port, '127.0.0.1'), 'listening');
    onCleanup(() => server.close());
    const proxy = await support.startProxy(port);
    const dial = () =>
      connect(proxy.port, '127.0.0.1')
        .on('data', (data) => (seen.client += String(data)))
        .on('error', () => {});
    return { proxy, seen, dial };
  }

  test.each([
    ['toServer', 'server'],
    ['toClient', 'client'],
  ] as const)('cuts after an exact number of bytes %s', async (direction, receiver) => {
    const { proxy, seen, dial } = await echoLink();
    const cut = proxy.cutAfter(3, direction);
    const client = dial();
    client.write('abcdef');
    await cut;
    await until(() => client.closed && seen[receiver]);
    expect(seen[receiver]).toBe('abc');
  });

  test('holds bytes while stalled, and delivers them once healed', async () => {
    const { proxy, seen, dial } = await echoLink();
    proxy.stall('toClient');
    dial().write('abc');
    await until(() => seen.server === 'abc');
    await expect(until(() => seen.client, { timeout: 100 })).rejects.toThrow('not true within 100 ms');
    proxy.heal();
    expect(await until(() => seen.client)).toBe('abc');
  });

  test('turns connections away from a cut until it is healed', async () => {
    const { proxy, seen, dial } = await echoLink();
    proxy.cut();
    const refused = dial();
    refused.write('lost');
    await until(() => refused.closed);
    proxy.heal();
    dial().write('kept');
    expect(await until(() => seen.client)).toBe('kept');
  });
});

describe('Redis', () => {
  test.each([
    [true, 'value'],
    [false, ''],
  ])('with aof %s, holds %j after a kill', async (aof, expected) => {
    const redis = await support.startRedis({ aof });
    await redis.cli('set', 'key', 'value');
    await redis.kill();
    await redis.start();
    expect(await redis.cli('get', 'key')).toBe(expected);
  });

  test('under Sentinel, the replica takes over from a killed master', async () => {
    const group = await support.startSentinelGroup();
    await group.master.kill();
    await until(async () => (await group.currentMaster()) === group.replica, { timeout: 40_000 });
    const client = new Redis(group.options).on('error', () => {});
    onCleanup(() => client.disconnect());
    expect(await client.set('key', 'value')).toBe('OK');
  });

  test('a Cluster spreads keys over three masters', async () => {
    const { addresses, masters } = await support.startCluster();
    const client = new Cluster(addresses);
    onCleanup(() => client.disconnect());
    for (const key of ['a', 'b', 'c']) await client.set(key, 1);
    expect(await Promise.all(masters.map((master) => master.cli('dbsize')))).toEqual(['1', '1', '1']);
  });
});

describe('a process', () => {
  test('that ends before the awaited line fails the wait with its output', async () => {
    const cwd = support.tempProject({ 'main.js': 'console.error("no good"); process.exit(3)' });
    await expect(support.spawnScript('main.js', [], { cwd }).waitForLog('ready')).rejects.toThrow(/\(3\).*no good/s);
  });

  test('is killed at clean-up, even when frozen', async () => {
    const cleanUp = cleanupScope();
    const cwd = support.tempProject({ 'main.js': 'console.log(`{"msg":"ready"}`); setTimeout(() => {}, 60_000)' });
    const child = support.spawnScript('main.js', [], { cwd });
    await child.waitForLog('ready');
    child.freeze();
    await cleanUp();
    expect(child.exit).toEqual({ code: null, signal: 'SIGKILL' });
  });
});

test('the browser lays out text', async () => {
  const page = await (await launchBrowser()).newPage();
  await page.setContent('<span>job-reactor</span>');
  expect((await page.locator('span').boundingBox())?.width).toBeGreaterThan(40);
});
