import { expect, test } from 'vitest';
import { HOUR, type NodeProfile, silentLogger, systemClock } from '../../dist/core/index.js';
import { MemoryShard } from '../../dist/storage/memory/shard.js';
import { onCleanup } from '../support/index.ts';
import { START, type Subject } from './model/player.ts';
import { startProbedRedis } from './redis-probes.ts';

const basics = { concurrency: 1, lease: HOUR, retryJobsAtStart: true, host: 'h', pid: 1, startedAt: START };
const join: NodeProfile = { id: 'n', name: 'n', jobs: [{ name: 'job' }], ...basics };
const node = { id: 'n', slots: 1, free: 1, running: 0 };

async function onMemory(): Promise<Subject> {
  let now = START;
  return { shard: new MemoryShard({ ...systemClock, now: () => now }), setTime: (time) => (now = time) };
}

async function onRedis(): Promise<Subject> {
  const { url, setTime } = await startProbedRedis();
  const { RedisStorage } = await import('../../dist/storage/redis/storage.js');
  await setTime(START);
  const { signal } = new AbortController();
  const connection = await new RedisStorage(url).open({ namespace: 'jr', log: silentLogger, signal });
  onCleanup(() => connection.close());
  return { shard: connection.shards[0]!, setTime };
}

test('memory keeps no counter for a queue whose jobs have gone', () => {
  const shard = new MemoryShard(systemClock);
  const add = (id: string, delay?: number) => [
    { jobs: [{ id, spec: { name: 'job', queue: id, priority: 0, delay }, args: '{}' }] },
  ];
  shard.apply({ node: { ...node, join }, batches: add('stays', HOUR) });
  for (let n = 0; n < 2000; n++) {
    shard.apply({ node, batches: add(`q${n}`) });
    shard.apply({ node: { ...node, reports: [{ id: `q${n}`, type: 'end', ending: { state: 'completed' } }] } });
  }
  expect(shard.db.counts.size).toBeLessThan(200);
  expect([shard.size, shard.db.lanes.routes.size]).toEqual([1, 0]);
});

test.each([
  ['memory', onMemory],
  ['Redis', onRedis],
])('on %s, a recurring job drops the watchers that acknowledge nothing for an hour', async (_, start) => {
  const { shard, setTime } = await start();
  const spec = { name: 'job', queue: 'default', priority: 0, period: 1, replyTo: 'dead-owner' };
  const commands = ['alive', 'dead'].map((to) => ({ id: 'a', type: 'watch' as const, watcher: { to, ticket: to } }));
  await shard.exchange({ node: { ...node, join }, batches: [{ jobs: [{ id: 'a', spec, args: '{}' }] }], commands });
  const toldAt = async (hours: number) => {
    await setTime(START + hours * HOUR);
    const reports = [{ id: 'a', type: 'end' as const, ending: { state: 'completed' as const, next: START } }];
    const { notices } = await shard.exchange({ node: { ...node, reports } });
    const stamps = notices.filter(({ to }) => to === 'alive').map(({ stamp }) => stamp);
    await shard.exchange({ acks: [{ to: 'alive', stamps }] });
    return notices.map(({ to }) => to).toSorted();
  };
  for (const hours of [0, 0.9]) expect(await toldAt(hours)).toEqual(['alive', 'dead', 'dead-owner']);
  for (const hours of [1.1, 5]) expect(await toldAt(hours)).toEqual(['alive']);
  expect((await shard.load(['a']))[0]!.status.watchers).toMatchObject([{ to: 'alive' }]);
});
