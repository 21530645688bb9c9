// A large backlog that the released code stored arrives whole and in order, however the migration goes.
import { startProbedRedis } from '../storage/redis-probes.ts';
import { job } from 'job-reactor';
import { expect, test } from 'vitest';
import {
  connect,
  type Env,
  formatOneKeys,
  killMigratorAt,
  metaOf,
  startReleasedApp,
  startReleasedNode,
  untilMigrated,
} from './migration-support.ts';
import { range, reactor, startNode } from '../support/rig.ts';
import { startRedis, until } from '../support/index.ts';

interface Item {
  name: string;
  args: { n: number; pad?: string };
  options: { priority: number; group?: string; queue?: string } & Record<string, unknown>;
}

const NAMES = range(12).map((n) => `plain-${n}`);
const LARGE = 100_000;

function itemOf(n: number): Item {
  // An app sorts the jobs of one tick by priority, so each hundred has only one.
  const item: Item = { name: NAMES[n % 12]!, args: { n }, options: { priority: Math.floor(n / 100) % 3 } };
  const extras = [{ id: `own-${n}` }, { unique: `key-${n}` }, { expiresIn: '1h' }, { queue: 'held' }, { node: 'new' }];
  if (n % 5 === 0) item.options.group = `group-${n % 200}`;
  else Object.assign(item.options, extras[n % 17]);
  if (n % 199 === 0) item.args.pad = 'x'.repeat(LARGE);
  return item;
}

/** Stores the items with the released code, cancels every seventh, and returns the others with their counts. */
async function fill(env: Env, count: number) {
  const items = range(count).map(itemOf);
  const app = startReleasedApp(env);
  const counts = await app.run(async ({ JR }, all) => {
    await JR.monitor().pauseQueue('held');
    const ids = [];
    for (let from = 0; from < all.length; from += 100)
      for (const { id } of await JR.enqueueMany(all.slice(from, from + 100))) ids.push(id);
    await Promise.all(ids.filter((_, n) => n % 7 === 3).map((id) => JR.cancel(id)));
    const counted = await JR.monitor().counts({ by: 'name' });
    await JR.stop();
    return counted;
  }, items);
  return { items: items.filter((_, n) => n % 7 !== 3), counts };
}

/** Runs the backlog, the paused queue last, and checks that each job ran once, whole and in its turn. */
async function expectToRun(storage: string, items: Item[], shards: number): Promise<void> {
  const ran: Array<Item['args']> = [];
  for (const name of NAMES) job(name, (args: any) => void ran.push({ n: args.n, pad: args.pad?.length }));
  const { host } = await startNode({ storage, name: 'new', concurrency: 20 });
  const monitor = host.monitor();
  const open = items.filter(({ options }) => options.queue !== 'held');
  await until(async () => ran.length >= open.length && (await monitor.counts()).running === 0);
  expect(ran).toHaveLength(open.length);
  await monitor.resumeQueue('held');
  await until(async () => Object.values(await monitor.counts()).every((count) => count === 0));
  expect(ran.toSorted((a, b) => a.n - b.n)).toEqual(items.map(({ args }) => ({ n: args.n, pad: args.pad?.length })));

  // Order holds within a shard, and a group is in one shard.
  const lineOf = ({ name, options }: Item) =>
    options.group ? `${name} ${options.group}` : shards === 1 ? (options.queue ?? 'default') : undefined;
  const linesOf = (all: Item[]) => {
    const lines: Record<string, number[]> = {};
    for (const item of all) if (lineOf(item)) (lines[lineOf(item)!] ??= []).push(item.args.n);
    return lines;
  };
  const expected = items.toSorted((a, b) => a.options.priority - b.options.priority);
  expect(linesOf(ran.map(({ n }) => itemOf(n)))).toEqual(linesOf(expected));
}

test.each([1, 3])('thousands of ready jobs in %i shards keep their counts, keys and order', async (shards) => {
  const { url } = await startRedis();
  const redis = connect(url);
  const { items, counts } = await fill({ JR_STORAGE: url, JR_SHARDS: String(shards) }, 6000);
  const app = reactor({ storage: url });
  await app.startDistributor();
  await untilMigrated(redis);
  expect(await formatOneKeys(redis)).toEqual([]);
  expect(await app.monitor().counts({ by: 'name' })).toEqual(counts);
  const listed = await app.monitor().bulk('cancel', { state: 'ready' }, { where: () => false });
  expect(listed).toMatchObject({ scanned: items.length });
  expect(await app.enqueue('plain-1', {}, { unique: 'key-1' })).toMatchObject({ duplicate: true });
  const logged = app.logs.map(({ msg }) => msg);
  expect(logged).toContainEqual(expect.stringMatching(/^migrating shard 1 of \d: \d+ ready jobs moved so far$/));
  expect(app.logs).toContainEqual(expect.objectContaining({ moved: items.length }));

  // A migrated job can leave a hole in its new lane.
  expect(await app.cancel('own-34')).toBe(true);
  const left = items.filter(({ args }) => args.n !== 34);
  await expectToRun(url, left, shards);
  const keys = await redis.keys('*');
  expect(keys.filter((key) => /:(jobs|status|keys|expiry|holes|turns|ready.*)$/.test(key))).toEqual([]);
});

test('a migration goes on after each of its migrators is killed, and two may end it together', async () => {
  const { url } = await startRedis();
  const redis = connect(url);
  const env = { JR_STORAGE: url, JR_SHARDS: '3' };
  const { items, counts } = await fill(env, 6000);
  await killMigratorAt(env, 'fence', 2);
  expect([await metaOf(redis, 0), await metaOf(redis, 1)]).toMatchObject([{ migrating: true }, { format: 1 }]);
  await killMigratorAt(env, 'moveLanes', 2);
  expect(await redis.exists('{jr:0}:lane-names', '{jr:0}:ready-lanes')).toBe(2);

  await Promise.all([killMigratorAt(env, 'finish', 2), killMigratorAt(env, 'finish', 3)]);
  expect(await metaOf(redis, 0)).toMatchObject({ migrating: true });
  const apps = [reactor({ storage: url }), reactor({ storage: url })];
  await Promise.all(apps.map((app) => app.startDistributor()));
  await untilMigrated(redis);
  expect(await formatOneKeys(redis)).toEqual([]);
  expect(await apps[0]!.monitor().counts({ by: 'name' })).toEqual(counts);
  await expectToRun(url, items, 3);
});

test('two migrators at once move each job once, in scripts whose work does not grow with the backlog', async () => {
  const largest: number[] = [];
  for (const count of [3000, 9000]) {
    const probed = await startProbedRedis();
    const { items } = await fill({ JR_STORAGE: probed.url }, count);
    await probed.setBudget(50);
    const apps = [reactor({ storage: probed.url }), reactor({ storage: probed.url })];
    const work = await probed.measure(async () => {
      await Promise.all(apps.map((app) => app.startDistributor()));
      await until(() => apps.every(({ logs }) => logs.some(({ moved }) => moved !== undefined)));
    });
    largest.push(work.largest);
    const moved = apps.map(({ logs }) => logs.find((line) => line.moved !== undefined)!.moved);
    expect(Math.min(...moved)).toBeGreaterThan(0);
    expect(moved[0] + moved[1]).toBe(items.length);
    if (count === 3000) await expectToRun(probed.url, items, 1);
  }
  expect(largest[1]).toBeLessThan(1.2 * largest[0]!);
  expect(largest[1]).toBeLessThan(3000);
});

test('a step that fails loses no job, and is tried again', async () => {
  const { url } = await startRedis();
  const redis = connect(url);
  const { items } = await fill({ JR_STORAGE: url }, 600);
  const lane = `{jr:0}:lane:${(await redis.zrange('{jr:0}:lane-names', '5', '5'))[0]}`;
  await redis.multi().rename(lane, 'aside').set(lane, 'not a list').exec();
  const app = reactor({ storage: url });
  await app.startDistributor();
  expect(app.logs).toContainEqual({ level: 'error', msg: expect.stringMatching(/migrat.*WRONGTYPE.*trying again/) });
  await redis.rename('aside', lane);
  await untilMigrated(redis);
  await expectToRun(url, items, 1);
});

test('groups that were parked on a limit stay within it, and jobs still expire and are removed', async () => {
  const { url } = await startRedis();
  const redis = connect(url);
  const env = { JR_STORAGE: url };
  const old = await startReleasedNode(env);
  const released = startReleasedApp(env);
  await released.run(async ({ JR }) => {
    for (let n = 0; n < 60; n++)
      for (const name of ['rated', 'serial']) await JR.enqueue(name, { n }, { group: `group-${n % 20}` });
    await JR.call('echo', {}, { id: 'kept', keep: '3s' });
    await JR.enqueue('unknown', {}, { id: 'expiring', expiresIn: '3s' });
  });
  await until(async () => (await redis.zcard('{jr:0}:parked')) + (await redis.keys('*:blocked:*')).length === 40);
  await old.kill();

  const ran: Record<string, number[]> = { rated: [], serial: [] };
  // The released node has started one job of each group in this hour, so there is room for one more.
  job('rated', { rateLimit: { max: 2, per: '1h' } }, ({ n }: any) => void ran.rated!.push(n));
  job('serial', { concurrency: 1 }, ({ n }: any) => void ran.serial!.push(n));
  const { host } = await startNode({ storage: url, name: 'new' });
  await until(() => ran.serial!.length === 60);
  const byGroup = (a: number, b: number) => (a % 20) - (b % 20);
  expect(ran.serial!.toSorted(byGroup)).toEqual(range(60).toSorted(byGroup));
  expect(ran.rated!.toSorted(byGroup)).toEqual(range(40).slice(20));
  await until(async () => !(await host.monitor().load('kept')));
  await until(async () => (await host.monitor().load('expiring'))?.lastError?.code === 'JOB_EXPIRED');
  await until(async () => (await host.monitor().counts()).running === 0);
  expect(await host.monitor().counts()).toMatchObject({ ready: 20, failed: 1, completed: 0 });
  expect(await formatOneKeys(redis)).toEqual([]);
});
