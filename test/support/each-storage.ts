import { randomUUID } from 'node:crypto';
import { beforeAll, beforeEach, describe } from 'vitest';
import { type RedisServer, startRedis } from './redis.ts';

/** Read `settings`, `env` and `redis` inside a test or a `beforeEach`: each test has a namespace of its own. */
export interface TestStorage {
  readonly kind: 'memory' | 'redis';
  /** For `new JobReactor({ ...storage.settings })`. */
  settings: { storage: string; namespace: string };
  /** The same, for a process: `startJrNode(args, { env: storage.env })`. */
  env: { JR_STORAGE: string; JR_NAMESPACE: string };
  redis: RedisServer | undefined;
}

/** Declares the same tests twice: on memory storage, and on a real Redis. */
export function eachStorage(declare: (storage: TestStorage) => void): void {
  describe.each(['memory', 'redis'] as const)('on %s', (kind) => {
    const storage = { kind } as TestStorage;
    beforeAll(async () => {
      if (kind === 'redis') storage.redis = await startRedis();
    });
    beforeEach(() => {
      storage.settings = { storage: storage.redis?.url ?? 'memory', namespace: `test-${randomUUID().slice(0, 8)}` };
      storage.env = { JR_STORAGE: storage.settings.storage, JR_NAMESPACE: storage.settings.namespace };
    });
    declare(storage);
  });
}
