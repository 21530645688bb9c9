// What released processes can and cannot do beside current ones.
import { describe, expect, test } from 'vitest';
import { expectRefusal } from '../cli/support.ts';
import {
  connect,
  type Env,
  metaOf,
  snapshot,
  spawnNewNode,
  spawnReleased,
  startNewNode,
  startReleasedApp,
  startReleasedNode,
} from './migration-support.ts';
import { failureOf, range, reactor, startApp } from '../support/rig.ts';
import { eachStorage, freePort, startRedis, until } from '../support/index.ts';

const RELEASED_ACL =
  'user jobs on >secret ~{jr:* &jr@* +@read +@write +@connection -@dangerous +eval +evalsha +publish +subscribe ' +
  '+pubsub|numsub +time +info +cluster|slots +cluster|info +cluster|keyslot';

test.each([1, 3])('after the migration of %i shards, released processes are refused and change nothing', async (n) => {
  const { url } = await startRedis();
  const redis = connect(url);
  const env = { JR_STORAGE: url, JR_SHARDS: String(n) };
  const early = startReleasedApp(env);
  await early.run(({ JR }) => JR.enqueue('echo', {}, { id: 'first~0000' }));
  if (n > 1) expect(await metaOf(redis, 2)).toBeNull();
  const app = reactor({ storage: url });
  await app.enqueue('echo');
  await app.stop();
  const before = await snapshot(redis);

  const upgrade = /is in format 2, and this version reads format 1; upgrade job-reactor/;
  const refusal = { code: 'VERSION_MISMATCH', message: expect.stringMatching(upgrade) };
  const late = startReleasedApp(env);
  expect(await failureOf(late.run(({ JR }) => JR.enqueue('echo')))).toMatchObject(refusal);
  expect(await failureOf(late.run(({ Monitor }, to) => Monitor.connect(to), url))).toMatchObject(refusal);
  await expectRefusal(spawnReleased('jr-node', [], env), 1, upgrade);
  await expectRefusal(spawnReleased('jr', ['stats'], env), 1, upgrade);

  const changed = { code: 'VERSION_MISMATCH', message: expect.stringContaining('now holds format 2') };
  for (const shard of range(n)) {
    const enqueued = early.run(({ JR }, id) => JR.enqueue('echo', {}, { id }), `second~000${shard}`);
    expect(await failureOf(enqueued)).toMatchObject(changed);
  }
  expect(await failureOf(early.run(({ JR }) => JR.cancel('first~0000')))).toMatchObject(changed);
  expect(await snapshot(redis)).toEqual(before);
});

test('a released node that was frozen past its lease is refused when it wakes, and its job runs elsewhere', async () => {
  const { url } = await startRedis();
  const env = { JR_STORAGE: url };
  const old = await startReleasedNode(env, ['--lease', '1s']);
  await startReleasedApp(env).run(({ JR }) => JR.enqueue('hang', {}, { id: 'stuck', keep: '1h' }));
  const redis = connect(url);
  await until(() => redis.hexists('{jr:0}:running', 'stuck'));
  old.freeze();
  const node = await startNewNode(env);
  const app = reactor({ storage: url });
  expect(await app.result('stuck')).toBe('new');
  await Promise.all([node.stop(), app.stop()]);

  const before = await snapshot(redis);
  old.thaw();
  await old.waitForLog(/storage failed: .* now holds format 2/);
  expect(await snapshot(redis)).toEqual(before);
});

test('a user with the released ACL line can wait, migrate and run jobs', async () => {
  const server = await startRedis({ config: RELEASED_ACL });
  const storage = server.url.replace('//', '//jobs:secret@');
  const env = { JR_STORAGE: storage };
  const old = await startReleasedNode(env, ['--concurrency', '1', '--listen', `127.0.0.1:${await freePort()}`]);
  const app = reactor({ storage });
  const results = Promise.all([app.call('hang'), app.call('hang', {}, { group: 'a' })]);
  const node = spawnNewNode(env);
  await node.waitForLog(/older nodes have stopped: "old"/);
  await old.stop();
  expect(await results).toEqual(['new', 'new']);
  expect(await app.call('echo', 'x'.repeat(100_000))).toHaveLength(100_000);
  expect(node.output).not.toMatch(/"level":("error"|50)/);
});

/** It runs in the app of either version, so it uses nothing but its parameter. */
async function drive({ JR }: { JR: any }) {
  const values = { date: new Date(0), big: 2n ** 70n, text: 'é🎉'.repeat(20_000) };
  const echoed = await JR.call('echo', values);
  const many = await Promise.all(Array.from({ length: 300 }, (_, n) => JR.call('echo', n, { priority: n % 3 })));
  const failure = await JR.call('fail').catch((error: Error) => error.message);

  const first = await JR.enqueue('echo', {}, { unique: 'once', after: '1h' });
  const second = await JR.enqueue('echo', {}, { unique: 'once', after: '1h' });
  const scheduled = (await JR.monitor().counts()).scheduled;

  const progress = await new Promise((onProgress) => JR.enqueue('approve', {}, { id: 'a', keep: '1h', onProgress }));
  while (!(await JR.resume('a', 'yes')));

  return {
    isWhole: echoed.date.getTime() === 0 && echoed.big === values.big && echoed.text === values.text,
    isInOrder: many.every((value, n) => value === n),
    failure,
    duplicate: second.duplicate,
    scheduled,
    cancelled: await JR.cancel(first.id),
    progress,
    approved: await JR.result('a'),
    node: await JR.call('where'),
  };
}

const DRIVEN = {
  isWhole: true,
  isInOrder: true,
  failure: 'broken',
  duplicate: true,
  scheduled: 1,
  cancelled: true,
  progress: 'asked',
  approved: 'yes',
};

describe('the wire', () => {
  eachStorage((storage) => {
    const dialling = (port: number): Env => ({ ...storage.env, JR_PORT: String(port) });

    test('a released app with no storage drives a new node', async () => {
      const port = await freePort();
      const app = startReleasedApp({ JR_PORT: String(port) });
      await app.run(({ JR }) => JR.startDistributor());
      await startNewNode(dialling(port));
      expect(await app.run(drive)).toEqual({ ...DRIVEN, node: 'new' });
    });

    test('a new app with no storage drives a released node', async () => {
      const app = await startApp();
      await startReleasedNode(dialling(app.port));
      expect(await drive({ JR: app })).toEqual({ ...DRIVEN, node: 'old' });
    });
  });
});
