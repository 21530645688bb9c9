import type { Config, Logger } from '../core/index.ts';
import type { Connection, Retention, Storage } from './contract.ts';
import type { RedisSource } from './redis/connection/client.ts';

/** Opens the shared storage that the settings name, or gives up when `signal` aborts. ioredis loads only if it is needed. */
export async function openStorage(
  config: Config,
  log: Logger,
  signal: AbortSignal,
  passive?: boolean,
): Promise<Connection> {
  const { storage, namespace, shards } = config;
  const isOwn = typeof storage === 'object' && !('duplicate' in storage);
  const opener = isOwn
    ? (storage as Storage)
    : new (await import('./redis/storage.ts')).RedisStorage(storage as RedisSource, config.redis);
  return opener.open({ namespace, shards, passive, log, signal });
}

/** Those of the `remove…Jobs` settings that are set. */
export function retentionOf(config: Config): Partial<Retention> | undefined {
  const rules = {
    completed: config.removeDoneJobs,
    cancelled: config.removeCancelledJobs,
    failed: config.removeFailedJobs,
  };
  const set = Object.entries(rules).filter(([, rule]) => rule !== undefined);
  return set.length > 0 ? Object.fromEntries(set) : undefined;
}
