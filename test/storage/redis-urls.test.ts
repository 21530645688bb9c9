// Each form of the `storage` setting, on real servers.
import { join } from 'node:path';
import { JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { readRedisUrl, silentLogger } from '../../dist/core/index.js';
import { RedisStorage } from '../../dist/storage/redis/storage.js';
import { createAuthority } from '../support/certificates.ts';
import { freePort, startCluster, startRedis, tempDir, tempProject } from '../support/index.ts';
import { define, startNode } from '../support/rig.ts';

const double = define(({ n }) => n * 2);
const PASSWORD = 'hunter2/#%?@';
const LOGIN = `app:${encodeURIComponent(PASSWORD)}@`;
const ACL = ['acl', 'setuser', 'app', 'on', `>${PASSWORD}`, '~*', '&*', '+@all'];

async function expectToRunJobs(storage: string) {
  const node = await startNode({ storage });
  expect(await node.host.call(double, { n: 21 })).toBe(42);
  expect(JSON.stringify([node.logs, readRedisUrl(storage)!.shown])).not.toContain('hunter2');
  await node.host.stop();
}

test('one server, by every name', async () => {
  const socket = join(tempDir(), 'redis.sock');
  const redis = await startRedis({ config: `unixsocket ${socket}` });
  const at = `127.0.0.1:${redis.port}`;
  await redis.cli(...ACL);
  await expectToRunJobs(at);
  await expectToRunJobs(`unix://${socket}?db=1`);
  await expectToRunJobs(` REDIS://${at}/2 `);
  expect((await redis.cli('info', 'keyspace')).match(/^db\d/gm)).toEqual(['db0', 'db1', 'db2']);
  await redis.cli('acl', 'setuser', 'default', 'off');
  await expectToRunJobs(`valkey://${LOGIN}${at}/3`);
  await expectToRunJobs(`redis+unix://${LOGIN}${socket}`);
  await expectToRunJobs(`redis://${at}?username=app&password=hunter2%2F%23%25%3F@`);
});

test('Sentinel, of which the first is down, with a password of its own', async () => {
  const master = await startRedis();
  await master.cli(...ACL);
  const config = `requirepass hunter2\nsentinel monitor main 127.0.0.1 ${master.port} 1`;
  const sentinel = await startRedis({ config, args: ['--sentinel'] });
  const servers = `127.0.0.1:${await freePort()},127.0.0.1:${sentinel.port}`;
  await expectToRunJobs(`redis+sentinel://${LOGIN}${servers}/2?name=main&sentinelPassword=hunter2`);
  expect((await master.cli('info', 'keyspace')).match(/^db\d/gm)).toEqual(['db2']);
});

test('a Cluster', async () => {
  const { masters } = await startCluster();
  for (const master of masters) {
    await master.cli(...ACL);
    await master.cli('acl', 'setuser', 'default', 'off');
  }
  await expectToRunJobs(`redis+cluster://${LOGIN}${masters.map(({ port }) => `127.0.0.1:${port}`).join(',')}`);
});

test('the options of the redis setting reach a server, a Sentinel and a Cluster that need TLS', async () => {
  const { ca, issue } = createAuthority('authority');
  const files = tempProject({ ca, ...issue('redis', 'localhost') });
  const certificates = `tls-ca-cert-file ${files}/ca\ntls-cert-file ${files}/cert\ntls-key-file ${files}/key`;
  const start = async (more: string, args: string[] = []) => {
    const port = await freePort();
    const config = `tls-port ${port}\n${certificates}\ntls-auth-clients no\n${more}`;
    return { port, server: await startRedis({ config, args }) };
  };
  const names = 'cluster-announce-hostname localhost\ncluster-preferred-endpoint-type hostname';
  const cluster = await start(`cluster-enabled yes\ncluster-port ${await freePort()}\ntls-cluster yes\n${names}`);
  await cluster.server.cli('cluster', 'addslotsrange', 0, 16_383);
  const master = await start('');
  const watch = `sentinel announce-hostnames yes\nsentinel monitor main localhost ${master.port} 1`;
  const sentinel = await start(`tls-replication yes\nsentinel resolve-hostnames yes\n${watch}`, ['--sentinel']);

  for (const [url, { server }] of [
    [`valkeys://localhost:${master.port}/1`, master],
    [`rediss+sentinel://localhost:${sentinel.port}/2?name=main`, master],
    [`rediss+cluster://localhost:${cluster.port}`, cluster],
  ] as const) {
    const connectionName = url.split(':')[0]!;
    const storage = new RedisStorage(url, { tls: { ca }, connectionName });
    const connection = await storage.open({ namespace: 'tls', log: silentLogger, signal: AbortSignal.timeout(15_000) });
    expect(await server.cli('client', 'list')).toContain(`name=${connectionName} `);
    await connection.close();
  }
});

const raw = ['hunter2%', '100%hunter2', 'hunter2#x', '1#hunter2', 'hunter2/x', '/hunter2', '1?hunter2', 'a@b#hunter2'];
test.each([
  ...raw.map((password) => [`redis://127.0.0.1:${password}@127.0.0.1:1/0`, 'percent-encode it']),
  ['redis+sentinel://127.0.0.1:1#hunter2@127.0.0.1:1?name=main', 'percent-encode it'],
  ['unix://127.0.0.1:hunter2/x@/none.sock', 'percent-encode it'],
  ['redis://:hunter2', 'bad host or port'],
  ['redis://:hunter2@127.0.0.1:1,127.0.0.1:2', 'use redis+sentinel:// or redis+cluster://'],
  ['redis+sentinel://:hunter2@127.0.0.1:1/0', '?name=main'],
  ['redis+cluster://:hunter2@127.0.0.1:1/3', 'only the database 0'],
  ['unix://none.sock?password=hunter2', 'its full path'],
  ['127.0.0.1:1,password=hunter2,ssl=True', 'the value is not a storage'],
])('%s is refused, and its password is not shown', (storage, message) => {
  expect(() => new JobReactor({ storage })).toThrow(message);
  expect(() => new JobReactor({ storage })).not.toThrow('hunter2');
});
