import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster } from 'ioredis';
import { describe, expect, it } from 'vitest';
import { enqueueHeard, keepBusy, range, startSite } from '../faults/support.ts';
import { onCleanup, type RedisServer, startCluster, until } from '../support/index.ts';

const SHARDS = 6;

async function startClusterSite(settings: object = {}) {
  const { masters, addresses, addReplica } = await startCluster({ aof: true });
  const client = new Cluster(addresses, { lazyConnect: true });
  onCleanup(() => client.disconnect());
  const site = await startSite({ shards: SHARDS, ...settings }, { storage: client, enqueueTimeout: '40s' });
  site.storeNodesIn(`new Cluster(${JSON.stringify(addresses)}, { lazyConnect: true })`);
  const [a, b] = await Promise.all([site.node('a'), site.node('b')]);
  return { ...site, masters, addReplica, a, b };
}

/** Moves a shard's slot to the next master, as redis-cli does, and calls `halfway` with one key moved. */
async function moveShard(masters: RedisServer[], shard: number, halfway: () => Promise<unknown>) {
  const slot = await masters[0]!.cli('cluster', 'keyslot', `{jr:${shard}}`);
  const counts = await Promise.all(masters.map((master) => master.cli('cluster', 'countkeysinslot', slot)));
  const at = counts.findIndex((count) => count !== '0');
  const [from, to] = [masters[at]!, masters[(at + 1) % masters.length]!];
  const [fromId, toId] = await Promise.all([from.cli('cluster', 'myid'), to.cli('cluster', 'myid')]);
  const move = async (count: number) => {
    const keys = await from.cli('cluster', 'getkeysinslot', slot, count);
    return keys && from.cli('migrate', to.host, to.port, '', 0, 5000, 'keys', ...keys.split('\n'));
  };

  await to.cli('cluster', 'setslot', slot, 'importing', fromId);
  await from.cli('cluster', 'setslot', slot, 'migrating', toId);
  await move(1);
  await halfway();
  while (await move(1000));
  for (const master of new Set([to, from, ...masters])) await master.cli('cluster', 'setslot', slot, 'node', toId);
}

describe('on a Cluster of three masters', { timeout: 120_000 }, () => {
  it('spreads a namespace over all of them, and recovers the jobs of a killed node from every shard', async () => {
    const site = await startClusterSite();
    const jobs = await Promise.all(
      range(60).map((key) => enqueueHeard(site.app, 'gated', { key, gate: 'all' }, { node: 'a' })),
    );
    await until(() => site.started().length === 60);
    for (const master of site.masters) expect(await master.cli('keys', '*:jobs')).not.toBe('');

    await site.a.kill();
    site.open('all');

    const outcomes = await Promise.all(jobs.map(({ outcome }) => outcome()));
    expect(outcomes).toEqual(range(60).map((result) => ({ result })));
  });

  it('runs each job once while slots move, though one move takes longer than a lease', async () => {
    const site = await startClusterSite({ lease: '2s' });
    const long = await Promise.all(
      range(24).map((n) => enqueueHeard(site.app, 'gated', { key: `long ${n}`, gate: 'all' })),
    );
    const load = keepBusy(site.app);
    await load.progress();

    await moveShard(site.masters, 0, () => sleep(3000));
    await load.progress();
    await moveShard(site.masters, 1, async () => {});
    await load.progress();
    site.open('all');

    const results = await load.finish();
    await Promise.all(long.map(({ outcome }) => outcome()));
    expect(results).toEqual(range(results.length));
    expect(site.started()).toEqual([...new Set(site.started())]);
    expect(site.notes('abort')).toEqual([]);
  });

  it('goes on with the other shards while one waits for its slot to move, within its concurrency', async () => {
    const site = await startClusterSite({ concurrency: 1 });
    let calls: Array<Promise<unknown>> = [];

    await moveShard(site.masters, 0, async () => {
      // By now each node has tried to claim from the moving shard, with its only slot.
      await sleep(1500);
      calls = range(48).map((key) => site.app.call('quick', { key, ms: 20 }, { after: '1ms' }).catch((error) => error));
      await until(() => site.notes('end').length >= 24);
    });

    expect(await Promise.all(calls)).toEqual(range(48));
    expect(site.started()).toEqual(range(48));
    for (const node of ['a', 'b']) {
      const [starts, ends] = ['start', 'end'].map((event) => site.notes(event).filter((note) => note.node === node));
      expect(starts!.slice(1).filter(({ at }, index) => at < ends![index]!.at)).toEqual([]);
    }
  });

  it('runs each job once through the restart of a master', async () => {
    const site = await startClusterSite();
    const load = keepBusy(site.app);
    await load.progress();

    await site.masters[1]!.kill();
    await site.masters[1]!.start();
    await load.progress(200);

    const results = await load.finish();
    expect(results).toEqual(range(results.length));
    expect(site.started()).toEqual(results);
  });

  it.each(['kill', 'freeze'] as const)('goes on with a replica after a %s of its master', async (fault) => {
    const site = await startClusterSite();
    const master = site.masters[1]!;
    const replica = await site.addReplica(master);
    const jobs = await Promise.all(range(30).map((key) => enqueueHeard(site.app, 'gated', { key, gate: 'all' })));
    await until(() => site.started().length === 30);
    expect(await master.cli('keys', '*:running')).not.toBe('');
    const offset = async (server: RedisServer) =>
      Number(/master_repl_offset:(\d+)/.exec(await server.cli('info', 'replication'))![1]);
    const written = await offset(master);
    await until(async () => (await offset(replica)) >= written);
    for (const server of [...site.masters, replica]) await server.cli('config', 'set', 'cluster-node-timeout', 2000);

    await master[fault]();
    await until(async () => (await replica.cli('role')).startsWith('master'), { timeout: 40_000 });

    const later = range(30).map((n) => site.app.call('quick', { key: 30 + n }, { after: '3s' }));
    expect(await Promise.all(later)).toEqual(range(60).slice(30));
    site.open('all');
    expect(await Promise.all(jobs.map(({ outcome }) => outcome()))).toEqual(range(30).map((result) => ({ result })));
    expect(site.started()).toEqual(range(60));
  });

  it('shows its nodes to a promoted replica before it gives up on the frozen master', async () => {
    const site = await startClusterSite();
    const master = site.masters[1]!;
    const replica = await site.addReplica(master);

    master.freeze();
    await replica.cli('cluster', 'failover', 'takeover');

    // A silent connection is broken after 10 s, at a moment of its own on each node.
    const present = async () => (await replica.cli('pubsub', 'channels', '*alive:*')).split('\n').length;
    expect(await until(async () => (await present()) === 2, { timeout: 8000 })).toBe(true);
  });

  it('keeps the job of a handler that blocks the event loop', async () => {
    const site = await startClusterSite({ lease: '1.5s' });

    expect(await site.app.call('spin', { key: 'job', ms: 4500 }, { node: 'a' })).toBe('job');
    expect(site.started()).toEqual(['job']);
  });
});
