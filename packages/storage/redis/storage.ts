import { JobReactorError, type Logger, randomId, within } from '../../core/index.ts';
import type { Connection, OpenOptions, Signal, Storage } from '../contract.ts';
import { isCluster, RedisClient, type RedisSource } from './client.ts';
import { type Meta, RedisShard } from './shard.ts';
import { Subscriber } from './subscriber.ts';

/** The version of the key layout in `lua/lib/keys.lua`, and of the records in it. */
export const FORMAT = 1;

const keysOf = (namespace: string, shard: number): string[] => [
  `{${namespace}:${shard}}:meta`,
  `{${namespace}:${shard}}:probe`,
];

export class RedisStorage implements Storage {
  readonly #source: RedisSource;

  constructor(source: RedisSource) {
    this.#source = source;
  }

  async open(options: OpenOptions): Promise<Connection> {
    const client = new RedisClient(this.#source, options.log);
    const giveUp = (): void => client.close();
    options.signal.addEventListener('abort', giveUp);
    try {
      options.signal.throwIfAborted();
      const meta = await agreeOnMeta(client, options);
      await warnOfEviction(client, options.log);
      const slots = await Promise.all(
        Array.from({ length: meta.shards }, async (_, shard) => {
          const { redis } = client;
          return isCluster(redis)
            ? await redis.cluster('KEYSLOT', (redis.options.keyPrefix ?? '') + keysOf(options.namespace, shard)[0]!)
            : undefined;
        }),
      );
      return new RedisConnection(client, options.namespace, meta, slots);
    } catch (error) {
      client.close();
      if (!options.signal.aborted) throw error;
      throw new JobReactorError('STORAGE_UNAVAILABLE', client.problem ?? `Redis at ${client.address} does not answer`);
    } finally {
      options.signal.removeEventListener('abort', giveUp);
    }
  }
}

async function agreeOnMeta(client: RedisClient, { namespace, shards, passive }: OpenOptions): Promise<Meta> {
  const ours: Meta = { format: FORMAT, shards: shards ?? 1, identity: randomId() };
  const text = (await client.run('open', keysOf(namespace, 0), [passive ? '' : JSON.stringify(ours)])) as string | null;
  const { format, shards: storedShards, identity } = text ? (JSON.parse(text) as Meta) : ours;
  const place = `the namespace "${namespace}" in Redis at ${client.address}`;
  if (format !== FORMAT) {
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `${place} is in format ${format}, and this version reads format ${FORMAT}; upgrade job-reactor`,
    );
  }
  if (shards !== undefined && shards !== storedShards) {
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `${place} has ${storedShards} shards, and the setting is ${shards}; the number cannot change, so use a new namespace`,
    );
  }
  return { format, shards: storedShards, identity };
}

async function warnOfEviction({ redis, address }: RedisClient, log: Logger): Promise<void> {
  const servers = isCluster(redis) ? redis.nodes('master') : [redis];
  // Some hosts do not allow INFO.
  const infos = await Promise.all(servers.map((server) => server.info('memory').catch(() => '')));
  const policy = infos
    .map((info) => /^maxmemory_policy:(\S+)/m.exec(info)?.[1])
    .find((each) => each && each !== 'noeviction');
  if (policy)
    log.warn(
      `Redis at ${address} has the eviction policy ${policy}, so it may drop jobs when full; set maxmemory-policy to noeviction`,
    );
}

class RedisConnection implements Connection {
  readonly identity: string;
  readonly shards: RedisShard[] = [];
  readonly #client: RedisClient;
  readonly #channel: string;
  readonly #subscribers: Subscriber[] = [];

  constructor(client: RedisClient, namespace: string, meta: Meta, slots: Array<number | undefined>) {
    const { redis } = client;
    this.#client = client;
    this.identity = meta.identity;
    // Channels are shared by all the databases of a server.
    const channel =
      (this.#channel = `${redis.options.keyPrefix ?? ''}${namespace}@${isCluster(redis) ? 0 : (redis.options.db ?? 0)}:`);
    for (const [index, slot] of slots.entries()) {
      this.shards.push(
        new RedisShard(client, { index, keys: keysOf(namespace, index), slot, channel, meta, siblings: this.shards }),
      );
    }
  }

  problem(): string | undefined {
    return this.#client.problem;
  }

  async subscribe(listener: (signal: Signal) => void, nodeId?: string): Promise<void> {
    const wakeAll = (): void => this.shards.forEach((_, shard) => listener({ type: 'wake', shard }));
    const heard = (channel: string, message: string): void => {
      const [shard, id = ''] = message.split(' ');
      const topic = channel.slice(this.#channel.length);
      if (topic === 'nodes') listener({ type: 'nodes' });
      else if (shard === '*') wakeAll();
      else if (!this.shards[Number(shard)]) return;
      else if (topic === 'mail') listener({ type: 'mail', shard: Number(shard), to: id });
      else if (id !== nodeId) listener({ type: 'wake', shard: Number(shard) });
    };
    const topics = nodeId === undefined ? ['mail', 'nodes'] : ['mail', 'wake', `alive:${nodeId}`];
    const channels = topics.map((topic) => this.#channel + topic);
    const subscribed = new Promise<void>((resolve) => {
      const catchUp = (): void => {
        resolve();
        if (nodeId === undefined) listener({ type: 'nodes' });
        else wakeAll();
      };
      this.#subscribers.push(new Subscriber(this.#client.redis, channels, heard, catchUp));
    });
    await within(2000, subscribed);
  }

  async close(): Promise<void> {
    for (const subscriber of this.#subscribers.splice(0)) subscriber.close();
    await within(200, Promise.allSettled(this.shards.map((shard) => shard.forget())));
    this.#client.close();
  }
}
