// The `redis` setting reaches every connection, and the lease renewer's thread gets in when it is needed.
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { Monitor } from 'job-reactor/monitor';
import { describe, expect, test } from 'vitest';
import { createAuthority } from '../support/certificates.ts';
import {
  freePort,
  type RedisServer,
  ROOT,
  spawnScript,
  startJrNode,
  startRedis,
  tempProject,
  until,
} from '../support/index.ts';
import { startRedisHost } from '../support/redis-host.ts';
import { define, type Line, reactor, startNode } from '../support/rig.ts';

const { ca, issue } = createAuthority('private');
const echo = define(({ n }) => n);
const block = define(({ ms }) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms));
const warnings = (logs: Line[]) => logs.filter(({ level }) => level === 'warn').map(({ msg }) => msg);
const USER = 'user jobs on >first ~* &* +@all';

/** The id of the renewing thread's connection, which alone has EVAL as its last command once the node is at rest. */
const threadId = (redis: RedisServer) =>
  until(async () => /^id=(\d+) .* cmd=eval /m.exec(await redis.cli('client', 'list'))?.[1]);

/** Once the other scripts are loaded, only the thread sends EVAL. */
async function expectRenewalsWhileBlocked(redis: RedisServer, node: Awaited<ReturnType<typeof startNode>>) {
  const evals = async () => Number(/cmdstat_eval:calls=(\d+)/.exec(await redis.cli('info', 'commandstats'))![1]);
  await node.host.call(echo, {});
  const before = await evals();
  await node.host.call(block, { ms: 2200 });
  expect((await evals()) - before).toBeGreaterThanOrEqual(2);
}

test.each([
  [{ storage: { duplicate() {}, connect() {}, isOpen: false } }, /another library; pass a URL .* or an ioredis client/],
  [{ redis: 'redis://:hunter2@127.0.0.1' }, /redis.*an object of ioredis options/],
  [{ redis: { credentials: { password: 'hunter2' } } }, /credentials must be a function/],
])('%o is refused', (settings, message) => {
  expect(() => reactor(settings as object)).toThrow(message);
  expect(() => reactor(settings as object)).not.toThrow(/hunter2/);
});

describe('redis.credentials', () => {
  test('is asked again by every connection after the password has changed', async () => {
    const redis = await startRedis({ config: USER });
    let password = 'first';
    const settings = { storage: redis.url, redis: { credentials: async () => ({ username: 'jobs', password }) } };
    const node = await startNode(settings);
    await node.host.call(echo, {});
    const monitor = await Monitor.connect(redis.url, { redis: settings.redis });
    const connections = async () => (await redis.cli('client', 'list')).match(/ user=jobs /g)?.length;
    // The app and the node have two each, the thread one, and the monitor one.
    await until(async () => (await connections()) === 6);

    password = 'second';
    await redis.cli('acl', 'setuser', 'jobs', 'resetpass', '>second');
    await redis.cli('client', 'kill', 'user', 'jobs');

    await until(async () => (await connections()) === 6);
    expect(await monitor.nodes().finally(() => monitor.close())).toHaveLength(1);
    await expectRenewalsWhileBlocked(redis, node);
    expect(await redis.cli('acl', 'log')).toBe('');
  });

  test('that fails is named in a warning', async () => {
    const redis = await startRedis({ config: 'requirepass first' });
    const app = reactor({ storage: redis.url, redis: { credentials: () => Promise.reject(new Error('no token')) } });
    await expect(app.enqueue(echo)).rejects.toMatchObject({ code: 'AUTH_FAILED' });
    expect(warnings(app.logs)).toContain('redis.credentials failed: no token');
  });
});

describe("the renewer's thread", () => {
  test('renews after the password has changed and Redis has all the clients that it takes', async () => {
    const redis = await startRedis({ config: USER });
    const node = await startNode({ storage: redis.url.replace('//', '//jobs:first@') });
    await threadId(redis);
    await node.host.call(echo, {});
    await redis.cli('acl', 'setuser', 'jobs', 'resetpass', '>second');
    // One more than the node, its thread and its app have, for redis-cli.
    await redis.cli('config', 'set', 'maxclients', 6);
    await expectRenewalsWhileBlocked(redis, node);
    expect(warnings(node.logs)).toEqual([]);
  });

  test.each([
    ['WRONGPASS', ['acl', 'setuser', 'jobs', 'resetpass', '>second']],
    ['max number of clients', ['config', 'set', 'maxclients', '2']],
  ])('names %s when it cannot connect again', async (cause, change) => {
    const redis = await startRedis({ config: USER });
    const node = await startNode({ storage: redis.url.replace('//', '//jobs:first@') });
    const id = await threadId(redis);
    const admin = new Redis(redis.url);
    await admin.call(change[0]!, ...change.slice(1));
    await admin.client('KILL', 'ID', id).finally(() => admin.disconnect());
    expect(await until(() => warnings(node.logs)[0])).toMatch(new RegExp(`may lose its lease.*${cause}`));
  });

  test('renews over a new connection when its own has gone half open', async () => {
    const redis = await startRedis();
    // The proxy would stop with the event loop of this process, so the node has another.
    const host = await startRedisHost(redis.port);
    const source = `import { job } from 'job-reactor';
      job('stuck', () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5000));`;
    const cwd = tempProject({ 'reactor_jobs/job.js': source });
    const node = await startJrNode([], { cwd, env: { JR_STORAGE: host.url, JR_LEASE: '3s', JR_PORT: 'false' } });
    const thread = await until(() => host.connections.find(({ commands }) => [...commands].join() === 'eval'));
    thread.isHalfOpen = true;
    await startNode({ storage: redis.url });
    await reactor({ storage: redis.url }).call('stuck');
    expect(node.output).not.toContain('taken for dead');
  });
});

describe('with a private CA', () => {
  const JOBS = `import { job, JR } from 'job-reactor';
    job('inner', () => 'inner');
    job('outer', { defer: true }, () => JR.call('inner'));`;

  async function startTlsRedis() {
    const files = tempProject({ ca, ...issue('redis') });
    const port = await freePort();
    const tls = `tls-ca-cert-file ${files}/ca\ntls-cert-file ${files}/cert\ntls-key-file ${files}/key\ntls-auth-clients no`;
    const redis = await startRedis({ config: `${USER}\ntls-port ${port}\n${tls}` });
    return { redis, url: `rediss://127.0.0.1:${port}`, caFile: join(files, 'ca') };
  }

  test('a config file serves --processes, defer threads, the renewer and jr', async () => {
    const { redis, url, caFile } = await startTlsRedis();
    const config = `import { readFileSync } from 'node:fs';
      const credentials = async () => ({ username: 'jobs', password: 'first' });
      export default { storage: '${url}', redis: { credentials, tls: { ca: readFileSync('${caFile}') } } };`;
    const cwd = tempProject({ 'jr.config.js': config, 'reactor_jobs/jobs.js': JOBS });
    const node = await startJrNode(['--processes', '2'], { cwd });
    expect(await reactor({ storage: url, redis: { tls: { ca } } }).call('outer', {}, { maxAttempts: 1 })).toBe('inner');
    const jr = spawnScript(join(ROOT, 'dist/cli/jr.js'), ['stats'], { cwd });
    expect(await jr.exited, jr.output).toMatchObject({ code: 0 });
    await threadId(redis);
    // Only this test's app has two connections as the default user, besides redis-cli.
    expect((await redis.cli('client', 'list')).match(/ user=default /g)).toHaveLength(3);
    expect(node.output).not.toContain('may lose its lease');
  });

  test('NODE_EXTRA_CA_CERTS serves the node, its defer threads and its renewer', async () => {
    const { redis, url, caFile } = await startTlsRedis();
    const cwd = tempProject({ 'reactor_jobs/jobs.js': JOBS });
    const node = await startJrNode([], { cwd, env: { JR_STORAGE: url, NODE_EXTRA_CA_CERTS: caFile } });
    await threadId(redis);
    expect(await reactor({ storage: redis.url }).call('outer', {}, { maxAttempts: 1 })).toBe('inner');
    expect(node.output).not.toContain('may lose its lease');
  });
});
