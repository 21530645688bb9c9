import { JobReactorError, randomId, systemClock } from '../../core/index.ts';
import type { Connection, OpenOptions, Storage } from '../contract.ts';
import { FEATURES } from '../rules.ts';
import { MemoryShard } from './shard.ts';

export function connectTo(shard: MemoryShard, identity: string): Connection {
  const subscriptions: Array<() => void> = [];
  return {
    identity,
    shards: [shard],
    features: FEATURES,
    problem: () => undefined,
    subscribe: async (listener, nodeId) => void subscriptions.push(shard.listen(listener, nodeId)),
    close: async () => subscriptions.splice(0).forEach((end) => end()),
  };
}

/**
 * One memory storage shared by all in this process that are given it, as they would share a Redis. The setting
 * `'memory'` instead gives each node one of its own.
 */
export class MemoryStorage implements Storage {
  readonly #namespaces = new Map<string, { shard: MemoryShard; identity: string }>();

  async open({ namespace, shards = 1 }: OpenOptions): Promise<Connection> {
    if (shards > 1) throw new JobReactorError('UNSUPPORTED', `memory storage has one shard, and shards is ${shards}`);
    const known = this.#namespaces.get(namespace) ?? { shard: new MemoryShard(systemClock), identity: randomId() };
    this.#namespaces.set(namespace, known);
    return connectTo(known.shard, known.identity);
  }
}
