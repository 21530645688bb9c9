// How the connections to Redis are made, and made again.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { Cluster, Redis } from 'ioredis';
import { describe, expect, test } from 'vitest';
import { watchForSilence } from '../../dist/storage/redis/connection/silence.js';
import { read } from '../docs/support.ts';
import { define, failureOf, type Line, reactor, startNode, untilState } from '../support/rig.ts';
import { onCleanup, type RedisServer, startCluster, startRedis, until } from '../support/index.ts';

const echo = define(({ n }) => n);
const complaints = (logs: Line[]) => logs.filter(({ level }) => level === 'warn' || level === 'error');

function owned<Client extends Redis | Cluster>(client: Client): Client {
  onCleanup(() => client.disconnect());
  return client;
}

describe('database 0 stays empty when the SELECT of another', () => {
  test('meets a busy Redis', async () => {
    const redis = await startRedis({ config: 'busy-reply-threshold 10' });
    const script = redis.cli('eval', 'while true do end', 0).catch(() => {});
    await until(() => redis.cli('ping').then(() => false, Boolean));
    const app = reactor({
      storage: owned(new Redis({ port: redis.port, db: 3, enableReadyCheck: false, lazyConnect: true })),
      enqueueTimeout: '40s',
    });
    const stored = app.enqueue(echo);
    await until(() => app.logs.some(({ msg }) => msg.includes('BUSY')));
    await redis.cli('script', 'kill');
    await Promise.all([script, stored]);
    expect((await redis.cli('info', 'keyspace')).match(/^db\d+/gm)).toEqual(['db3']);
  });

  test('is refused for a while', async () => {
    const redis = await startRedis();
    const app = reactor({ storage: `redis://127.0.0.1:${redis.port}/3`, enqueueTimeout: '40s' });
    await app.enqueue(echo);
    await redis.cli('acl', 'setuser', 'default', '-select');
    await redis.cli('client', 'kill', 'type', 'normal');
    const stored = app.enqueue(echo);
    await until(async () => (await redis.cli('acl', 'log')).includes('select'));
    await redis.cli('acl', 'setuser', 'default', '+select');
    await stored;
    expect((await redis.cli('info', 'keyspace')).match(/^db\d+/gm)).toEqual(['db3']);
  });
});

const hasNode = async (server: RedisServer) => (await server.cli('pubsub', 'channels', '*alive*')) !== '';

test('a frozen Sentinel is passed over for the next', async () => {
  const master = await startRedis();
  const watch = { config: `sentinel monitor main ${master.host} ${master.port} 2`, args: ['--sentinel'] };
  const both = await Promise.all([startRedis(watch), startRedis(watch)]);
  both[0].freeze();
  const sentinels = both.map(({ host, port }) => ({ host, port }));
  await startNode({ storage: owned(new Redis({ name: 'main', sentinels, lazyConnect: true })), enqueueTimeout: '20s' });
  await until(() => hasNode(master));
});

test('when an address moves to a new master and the old one says READONLY, subscriptions move too', async () => {
  const [old, next] = await Promise.all([startRedis(), startRedis()]);
  let target = old;
  const address = createServer((client) => {
    const server = connect(target.port, target.host).on('error', () => client.destroy());
    client.on('error', () => server.destroy());
    client.pipe(server).pipe(client);
  });
  await once(address.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => void address.close());
  await startNode({ storage: `redis://127.0.0.1:${(address.address() as AddressInfo).port}` });
  await until(() => hasNode(old));

  target = next;
  await old.cli('replicaof', next.host, next.port);

  await until(async () => (await hasNode(next)) && !(await hasNode(old)));
});

test('a connection is broken when Redis is silent, and not when the event loop is blocked', async () => {
  const redis = await startRedis();
  const client = owned(new Redis(redis.url));
  const errors: string[] = [];
  client.on('error', ({ message }) => errors.push(message));
  await client.ping();
  const watch = watchForSilence(() => [client], 1000);
  onCleanup(() => clearInterval(watch));

  const answer = client.ping();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  await answer;
  expect(errors).toEqual([]);

  redis.freeze();
  client.ping().catch(() => {});
  expect(await until(() => errors[0])).toBe('no answer for 1 s');
});

describe("the manual's ACL line", () => {
  const rules = /^user (jobs .*)$/m.exec(read('docs/deployment.md'))![1]!.split(' ');
  const login = { username: 'jobs', password: 'secret' };

  async function expectAllToWork(storage: Redis | Cluster, servers: RedisServer[]) {
    const app = reactor({ storage, shards: servers.length });
    const node = await startNode({ storage, shards: servers.length });
    const monitor = app.monitor();
    let ticks = 0;
    const tick = define(() => ++ticks);
    const failing = define({ maxAttempts: 1 }, () => Promise.reject(new Error('no')));
    const limited = define({ concurrency: 1 }, (_, ctx) => ctx.step('only', () => 7));

    expect(await app.call(echo, { n: 1 }, { after: '10ms', tags: ['tag'] })).toBe(1);
    expect(await app.call(limited)).toBe(7);
    await app.schedule('often', tick, {}, { period: '100ms' });
    await until(() => ticks > 1);
    await app.enqueue(failing, {}, { id: 'failing' });
    await untilState(app, 'failing', 'failed');
    expect(await monitor.schedules()).toHaveLength(1);
    expect(await monitor.nodes()).toHaveLength(1);
    expect((await monitor.list({ state: 'failed' })).jobs).toHaveLength(1);
    await Promise.all([monitor.counts(), monitor.queues(), monitor.history()]);
    await monitor.bulk('retry', { state: 'failed' });
    await Promise.all([node.host.stop(), app.stop()]);

    for (const server of servers) expect(await server.cli('acl', 'log')).toBe('');
    expect(complaints([...app.logs, ...node.logs]).filter(({ msg }) => /Redis|lease/.test(msg))).toEqual([]);
  }

  test('is enough on one Redis', async () => {
    const redis = await startRedis({ config: `user ${rules.join(' ')}` });
    await expectAllToWork(owned(new Redis({ port: redis.port, db: 2, ...login, lazyConnect: true })), [redis]);
  });

  test('is enough on a Cluster, even with stringNumbers, and a wrong password there is AUTH_FAILED', async () => {
    const { masters, addresses } = await startCluster();
    for (const master of masters) await master.cli('acl', 'setuser', ...rules);
    const client = (more: object) =>
      owned(new Cluster(addresses, { lazyConnect: true, redisOptions: { ...login, ...more } }));

    await expectAllToWork(client({ stringNumbers: true }), masters);

    const error = await failureOf(reactor({ storage: client({ password: 'wrong' }) }).enqueue(echo));
    expect(error).toMatchObject({ code: 'AUTH_FAILED', message: expect.stringContaining('WRONGPASS') });
  });
});
