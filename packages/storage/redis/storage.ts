import { JobReactorError, type Logger, randomId, within } from '../../core/index.ts';
import type { Connection, OpenOptions, Signal, Storage } from '../contract.ts';
import { isCluster, RedisClient, type RedisSource } from './client.ts';
import { type Meta, RedisShard } from './shard.ts';
import { Subscriber } from './subscriber.ts';

/** The version of the key layout in `lua/lib/keys.lua`, and of the records in it. */
const FORMAT = 1;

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
      const layout = await readLayout(client, options);
      await warnOfEviction(client, options.log);
      return new RedisConnection(client, options, layout);
    } catch (error) {
      client.close();
      if (!options.signal.aborted) throw error;
      throw new JobReactorError('STORAGE_UNAVAILABLE', client.problem ?? `Redis at ${client.address} does not answer`);
    } finally {
      options.signal.removeEventListener('abort', giveUp);
    }
  }
}

interface Layout {
  meta: Meta;
  /** The Cluster slot of each shard. */
  slots: Array<number | undefined>;
  /** The namespace is empty, and whoever uses it first may give it another. */
  provisional: boolean;
}

async function readLayout(client: RedisClient, { namespace, shards, passive }: OpenOptions): Promise<Layout> {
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
  const { redis } = client;
  const slots = await Promise.all(
    Array.from({ length: storedShards }, async (_, shard) =>
      isCluster(redis)
        ? await redis.cluster('KEYSLOT', (redis.options.keyPrefix ?? '') + keysOf(namespace, shard)[0]!)
        : undefined,
    ),
  );
  return { meta: { format, shards: storedShards, identity }, slots, provisional: !text };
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
  identity = '';
  shards: RedisShard[] = [];
  readonly #client: RedisClient;
  readonly #options: OpenOptions;
  readonly #channel: string;
  readonly #subscribers: Subscriber[] = [];
  #provisional = true;

  constructor(client: RedisClient, options: OpenOptions, layout: Layout) {
    const { redis } = client;
    this.#client = client;
    this.#options = options;
    // Channels are shared by all the databases of a server.
    this.#channel = `${redis.options.keyPrefix ?? ''}${options.namespace}@${isCluster(redis) ? 0 : (redis.options.db ?? 0)}:`;
    this.#adopt(layout);
  }

  async catchUp(): Promise<void> {
    if (!this.#provisional) return;
    const layout = await readLayout(this.#client, this.#options);
    if (this.#provisional && !layout.provisional) this.#adopt(layout);
  }

  #adopt({ meta, slots, provisional }: Layout): void {
    const siblings: RedisShard[] = [];
    for (const [index, slot] of slots.entries()) {
      const keys = keysOf(this.#options.namespace, index);
      siblings.push(new RedisShard(this.#client, { index, keys, slot, channel: this.#channel, meta, siblings }));
    }
    this.identity = meta.identity;
    this.shards = siblings;
    this.#provisional = provisional;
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
      this.#subscribers.push(new Subscriber(this.#client.redis, channels, heard, catchUp, this.#options.log));
    });
    await within(2000, subscribed);
  }

  async close(): Promise<void> {
    for (const subscriber of this.#subscribers.splice(0)) subscriber.close();
    await within(200, Promise.allSettled(this.shards.map((shard) => shard.forget())));
    this.#client.close();
  }
}
