// The thread that renews a lease has no ioredis, and must get in wherever ioredis does.
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { Redis, type RedisOptions } from 'ioredis';
import { describe, expect, test } from 'vitest';
import { SCRIPTS } from '../../dist/storage/redis/scripts.js';
import { createAuthority } from '../support/certificates.ts';
import { define, type Line, startNode } from '../support/rig.ts';
import { freePort, onCleanup, type RedisServer, startRedis, tempProject, until } from '../support/index.ts';

const { ca, issue } = createAuthority('authority');
const block = define(({ ms }) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms));
const warnings = (logs: Line[]) => logs.filter(({ msg }) => msg.includes('may lose its lease')).map(({ msg }) => msg);

function certificateFiles(host: string) {
  const directory = tempProject({ ca, ...issue('redis', host) });
  return { ca: join(directory, 'ca'), cert: join(directory, 'cert'), key: join(directory, 'key') };
}

function tlsConfig(host: string): string {
  const files = certificateFiles(host);
  return `tls-ca-cert-file ${files.ca}\ntls-cert-file ${files.cert}\ntls-key-file ${files.key}\ntls-auth-clients no`;
}

async function startTlsRedis(host: string) {
  const port = await freePort();
  return { redis: await startRedis({ config: `tls-port ${port}\n${tlsConfig(host)}` }), port };
}

async function startSentinel(host: string, port: number, more = '') {
  const names = 'sentinel resolve-hostnames yes\nsentinel announce-hostnames yes';
  const config = `${more}\n${names}\nsentinel monitor main ${host} ${port} 1`;
  const sentinel = await startRedis({ config, args: ['--sentinel'] });
  return { name: 'main', sentinels: [{ host: sentinel.host, port: sentinel.port }] };
}

function nodeWith(options: RedisOptions) {
  const storage = new Redis({ host: '127.0.0.1', ...options, lazyConnect: true });
  onCleanup(() => storage.disconnect());
  return startNode({ storage, lease: '2s' });
}

/** Blocks the event loop until the thread has renewed the lease. */
async function expectRenewal(redis: RedisServer, options: RedisOptions) {
  await redis.cli('config', 'set', 'slowlog-log-slower-than', 0, 'slowlog-max-len', 100_000);
  const node = await nodeWith(options);
  await until(async () => {
    await node.host.call(block, { ms: 1000 });
    // Of our scripts, only the renewal has one argument, and is sent as text.
    const admin = new Redis(redis.port, redis.host, { protocol: 2 });
    const log = (await admin.slowlog('GET', -1).finally(() => admin.disconnect())) as string[][][];
    return log.some((entry) => entry[3]![0] === 'EVAL' && entry[3]!.length === 6);
  });
  expect(warnings(node.logs)).toEqual([]);
}

describe('a blocked node renews its lease', () => {
  test('under Sentinel, with a certificate for a host name', async () => {
    const { redis, port } = await startTlsRedis('localhost');
    const group = await startSentinel('localhost', port, `tls-replication yes\n${tlsConfig('localhost')}`);
    await expectRenewal(redis, { ...group, enableTLSForSentinelMode: true, tls: { ca } });
  });

  test('under Sentinel, with a tls option that ioredis ignores', async () => {
    const redis = await startRedis();
    await expectRenewal(redis, { ...(await startSentinel(redis.host, redis.port)), tls: { ca } });
  });

  test('with checkServerIdentity', async () => {
    const { redis, port } = await startTlsRedis('other.invalid');
    await expectRenewal(redis, { port, tls: { ca, checkServerIdentity: () => undefined } });
  });

  test('with a secureContext', async () => {
    const { redis, port } = await startTlsRedis('localhost');
    await expectRenewal(redis, { port, tls: { servername: 'localhost', secureContext: createSecureContext({ ca }) } });
  });

  test('as a user with no password', async () => {
    const redis = await startRedis({ config: 'user jobs on nopass ~* &* +@all\nuser default on nopass +@all -eval' });
    await expectRenewal(redis, { port: redis.port, username: 'jobs' });
  });
});

describe('a node warns', () => {
  test('as it starts, and only once, that Redis refuses the thread', async () => {
    const redis = await startRedis();
    // The main connection then needs only EVALSHA.
    const admin = new Redis(redis.url);
    await Promise.all(Object.values(SCRIPTS).map(({ source }) => admin.script('LOAD', source))).finally(() =>
      admin.disconnect(),
    );
    await redis.cli('acl', 'setuser', 'jobs', 'on', 'nopass', '~*', '&*', '+@all', '-eval');
    const node = await nodeWith({ port: redis.port, username: 'jobs' });
    await until(() => warnings(node.logs).length);
    await node.host.call(block, { ms: 1300 });
    expect(warnings(node.logs)).toEqual([expect.stringMatching(new RegExp(`:${redis.port} \\(NOPERM`))]);
  });

  test('of a certificate that checkServerIdentity has not seen, and sends it no password', async () => {
    const { redis, port } = await startTlsRedis('localhost');
    const node = await nodeWith({ port, password: 'word', tls: { ca, checkServerIdentity: () => undefined } });
    await until(async () => (await redis.cli('info', 'commandstats')).includes('cmdstat_auth'));
    const { cert, key } = certificateFiles('localhost');
    await redis.cli('config', 'set', 'tls-cert-file', cert, 'tls-key-file', key);
    await redis.cli('config', 'resetstat');
    const thread = await until(async () => /^id=(\d+) .* cmd=eval /m.exec(await redis.cli('client', 'list'))?.[1]);
    await redis.cli('client', 'kill', 'id', thread);

    await until(() => node.host.call(block, { ms: 1000 }).then(() => warnings(node.logs).length));

    expect(warnings(node.logs)).toEqual([expect.stringContaining('its certificate is not the one')]);
    expect(await redis.cli('info', 'commandstats')).not.toContain('cmdstat_auth');
  });
});
