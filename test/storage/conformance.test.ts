import { Cluster } from 'ioredis';
import { conformanceChecks, type Storage } from 'job-reactor/storage';
import { beforeAll, describe, test } from 'vitest';
import { MemoryStorage } from '../../dist/storage/index.js';
import { RedisStorage } from '../../dist/storage/redis/storage.js';
import { FEATURES } from '../../dist/storage/rules.js';
import { onCleanup, startCluster, startRedis } from '../support/index.ts';

async function onCluster(): Promise<Storage> {
  const client = new Cluster((await startCluster()).addresses, { lazyConnect: true });
  onCleanup(() => client.disconnect());
  return new RedisStorage(client);
}

describe.each([
  { kind: 'memory', shards: 1, start: async () => new MemoryStorage() },
  { kind: 'Redis', shards: 1, start: async () => new RedisStorage((await startRedis()).url) },
  { kind: 'a Redis Cluster with three shards', shards: 3, start: onCluster },
])('$kind', ({ shards, start }) => {
  let storage: Storage;
  beforeAll(async () => {
    storage = await start();
  });
  for (const { name, run } of conformanceChecks(() => storage, { shards, features: FEATURES }))
    test.concurrent(name, run);
});
