// Opening a namespace in Redis: its format and shards are checked, and each shard is set up on one connection.
import { once } from 'node:events';
import { JobReactorError, type Logger, randomId, type RedisSettings, within } from '../../core/index.ts';
import type { Connection, OpenOptions, Signal, Storage } from '../contract.ts';
import { commandsFor } from '../controls.ts';
import { FEATURES } from '../rules.ts';
import { isCluster, RedisClient, type RedisSource } from './connection/client.ts';
import { ExchangeCall } from './connection/exchange-call.ts';
import { SizeLimit } from './connection/size-limit.ts';
import { FORMAT, keysOf, type Meta, prefixOf } from './layout.ts';
import { Migration } from './migration.ts';
import { SCRIPT_COMMANDS } from './scripts.ts';
import { RedisShard } from './shard.ts';
import { Subscriber } from './connection/subscriber.ts';

/** How long `open` waits for a migration that nothing holds up. A longer one goes on behind it. */
const SHORT_MIGRATION = 5000;

export class RedisStorage implements Storage {
  readonly #source: RedisSource;
  readonly #settings: RedisSettings | undefined;

  constructor(source: RedisSource, settings?: RedisSettings) {
    this.#source = source;
    this.#settings = settings;
  }

  async open(options: OpenOptions): Promise<Connection> {
    const client = new RedisClient(this.#source, options.log, this.#settings);
    const giveUp = (): void => client.close();
    options.signal.addEventListener('abort', giveUp);
    try {
      options.signal.throwIfAborted();
      const layout = await readLayout(client, options);
      await warnOfEviction(client, options.log);
      const connection = new RedisConnection(client, options, layout);
      if (layout.inheritedPauses && !options.passive) await connection.inheritPauses(layout.inheritedPauses);
      // Redis has answered, so the caller's deadline now only cuts the wait short.
      options.signal.removeEventListener('abort', giveUp);
      await connection.awaitShortMigration();
      return connection;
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
  /** It is in format 1, or on its way from there. */
  needsMigration: boolean;
  mayCallFunctions: boolean;
  /** Queues that were paused while the namespace was empty, and that only the first shard knows of so far. */
  inheritedPauses: string[] | undefined;
}

type StoredMeta = Meta & { migrating?: boolean; inherited?: boolean; paused?: object };

/** What the names of a namespace's channels start with. Channels are shared by all the databases of a server. */
function channelOf({ redis }: RedisClient, namespace: string): string {
  return `${redis.options.keyPrefix ?? ''}${namespace}@${isCluster(redis) ? 0 : (redis.options.db ?? 0)}:`;
}

async function readLayout(client: RedisClient, { namespace, shards, passive, log }: OpenOptions): Promise<Layout> {
  const ours: Meta = { format: FORMAT, shards: shards ?? 1, identity: randomId() };
  const args = [
    passive ? '' : JSON.stringify(ours),
    JSON.stringify(passive ? [] : SCRIPT_COMMANDS),
    passive ? '' : channelOf(client, namespace),
  ];
  const opened = await client.run('open', keysOf(prefixOf(namespace, 0)), args);
  const [missing, text, denied] = opened as [missing: string[], meta: string | null, denied: string[]];
  const stored: StoredMeta = text ? (JSON.parse(text) as StoredMeta) : { ...ours, shards: 1, provisional: true };
  const { format, shards: storedShards, identity, migrating } = stored;
  const place = `the namespace "${namespace}" in Redis at ${client.address}`;
  // A script that is refused a command keeps the writes that it has made, so such a user must not begin.
  if (missing.length > 0) {
    const rules = missing
      .toSorted()
      .map((name) => `+${name}`)
      .join(' ');
    throw new JobReactorError('AUTH_FAILED', `this user may not run all that ${place} needs; add ${rules} to its ACL`);
  }
  if (format !== FORMAT && format !== 1) {
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `${place} is in format ${format}, and this version reads format ${FORMAT}; upgrade job-reactor`,
    );
  }
  adaptToAcl(client, denied, log);
  const needsMigration = format === 1 || migrating === true;
  if (needsMigration && passive) {
    const found = migrating ? `is half way from format 1 to format ${FORMAT}` : 'is in format 1';
    const wayOut = 'a node or an app of this version migrates it, once no older node is running there';
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `${place} ${found}, and this version reads format ${FORMAT}; ${wayOut}`,
    );
  }
  if (shards !== undefined && shards !== storedShards && !stored.provisional) {
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `${place} has ${storedShards} shards, and the setting is ${shards}; the number cannot change, so use a new namespace`,
    );
  }
  const { redis } = client;
  const slots = await Promise.all(
    Array.from({ length: storedShards }, async (_, shard) =>
      isCluster(redis)
        ? await redis.cluster('KEYSLOT', (redis.options.keyPrefix ?? '') + prefixOf(namespace, shard))
        : undefined,
    ),
  );
  const meta = { format: FORMAT, shards: storedShards, identity, provisional: stored.provisional };
  const inheritedPauses = stored.inherited ? Object.keys(stored.paused ?? {}) : undefined;
  return { meta, slots, inheritedPauses, needsMigration, mayCallFunctions: !denied.includes('fcall') };
}

/** `denied` is from `lua/open.lua`. A user who may not run KEYS has an ACL that somebody has written, and may change. */
function adaptToAcl(client: RedisClient, denied: string[], log: Logger): void {
  const { redis, address } = client;
  const { username } = (isCluster(redis) ? redis.options.redisOptions : redis.options) ?? {};
  client.checksAcl ||= denied.length > 0 || (username || 'default') !== 'default';
  if (denied.includes('numsub')) {
    const effect = "a dead node's jobs wait out its whole lease; allow +pubsub|numsub";
    log.warn(`Redis at ${address} refuses PUBSUB NUMSUB, so ${effect}`);
  }
  if (denied.includes('publish')) {
    const effect = "other processes notice new work about a second late; allow +publish and the namespace's channels";
    log.warn(`Redis at ${address} refuses PUBLISH, so ${effect}`);
  }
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
  readonly features = FEATURES;
  identity = '';
  shards: RedisShard[] = [];
  readonly #client: RedisClient;
  readonly #options: OpenOptions;
  readonly #channel: string;
  readonly #subscribers: Subscriber[] = [];
  readonly #call: ExchangeCall;
  readonly #sizeLimit: SizeLimit;
  readonly #migration: Migration | undefined;
  #provisional = true;

  constructor(client: RedisClient, options: OpenOptions, layout: Layout) {
    this.#client = client;
    this.#options = options;
    this.#channel = channelOf(client, options.namespace);
    this.#sizeLimit = new SizeLimit(client);
    const { log, namespace } = options;
    this.#call = new ExchangeCall(client, log);
    if (!layout.mayCallFunctions) this.#call.doWithoutFunctions('this user may not run FCALL');
    if (layout.needsMigration)
      this.#migration = new Migration({ client, log, namespace, channel: this.#channel, meta: layout.meta });
    this.#adopt(layout);
  }

  /** Rejects if the migration fails meanwhile. */
  async awaitShortMigration(): Promise<void> {
    if (!this.#migration) return;
    const outlook = Promise.race([this.#migration.outlook, once(this.#options.signal, 'abort')]);
    if (await within(SHORT_MIGRATION, outlook)) await outlook;
  }

  async inheritPauses(queues: string[]): Promise<void> {
    const [first, ...others] = this.shards;
    const { controls = [], now } = await first!.overview();
    const pauses = queues.map((queue) => ({ type: 'pauseQueue' as const, queue, paused: true }));
    const commands = [...pauses, ...commandsFor(controls, now)];
    await Promise.all(others.map((shard) => shard.exchange({ commands })));
    await first!.send({}, { hasInherited: true });
  }

  migration(): Promise<void> | undefined {
    return this.#migration?.isDone === false ? this.#migration.done : undefined;
  }

  isUnused(): boolean {
    return this.#provisional;
  }

  async catchUp(): Promise<void> {
    if (!this.#provisional) return;
    const layout = await readLayout(this.#client, this.#options);
    if (this.#provisional && !layout.meta.provisional) this.#adopt(layout);
  }

  #adopt({ meta, slots }: Layout): void {
    const allShards: RedisShard[] = [];
    const shared = {
      client: this.#client,
      call: this.#call,
      sizeLimit: this.#sizeLimit,
      log: this.#options.log,
      migration: this.#migration,
      channel: this.#channel,
    };
    for (const [index, slot] of slots.entries()) {
      const prefix = prefixOf(this.#options.namespace, index);
      allShards.push(new RedisShard({ ...shared, index, prefix, slot, meta, allShards }));
    }
    this.identity = meta.identity;
    this.shards = allShards;
    this.#provisional = meta.provisional === true;
  }

  problem(): string | undefined {
    return this.#client.problem ?? (this.migration() && this.#migration!.status);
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
      // Signals may have been missed while there was no subscription.
      const catchUp = (): void => {
        resolve();
        for (const shard of this.shards) shard.subscriptionChanged();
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
