// The settings of `JR.configure`, `startDistributor` and `startNode`, which `JR_*` variables and config files give too.
//
// To add one:
//   1. Declare it in `Settings`, and give it a check in `FIELDS`. The compiler holds the two together.
//   2. Give it a default in `DEFAULTS`, if it has one. Code then reads it from a `Config`.
//   3. If a distributor reads it, add it to `DISTRIBUTOR_SETTINGS`.
//   4. Its `JR_*` variable is read as JSON. If it is free text or a list, say so in environment.ts.
//   5. Describe it in docs/settings.md.
import * as z from 'zod/mini';
import { type Address, address } from '../check/address.ts';
import { type Duration, duration, HOUR, positiveDuration, SECOND } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { invalid, show } from '../check/messages.ts';
import { hasMethods, isRecord } from '../util/is-record.ts';
import { LOG_LEVELS, type Logger, type LogLevel } from '../util/logger.ts';
import { maxAttempts, priority } from './enqueue-options.ts';
import { type RedisSettings, redisSettings } from './redis-settings.ts';
import { readRedisUrl } from './storage-url.ts';

/** True removes a job as it ends and false keeps it; an object keeps jobs up to an age and a count. */
type Removal = boolean | { after?: Duration; keep?: number };

/** Passed to `node:tls` at both ends. With `requestCert`, a listener admits only certificates that `ca` signed. */
interface TlsSettings {
  key?: string | Buffer;
  cert?: string | Buffer;
  ca?: string | Buffer | Array<string | Buffer>;
  requestCert?: boolean;
  rejectUnauthorized?: boolean;
  servername?: string;
  [option: string]: unknown;
}

export interface Settings {
  /** `'memory'` (default), a Redis or Valkey URL, `host:port`, an ioredis client, or a `Storage` of your own. */
  storage?: string | object;
  redis?: RedisSettings;
  namespace?: string;
  shards?: number;
  /** Where the distributor listens. `port: false` opens none. */
  host?: string;
  port?: number | false;
  /** Addresses that the distributor dials. */
  nodes?: string | string[];
  /** Addresses that a node dials. Default: `host` and `port`, unless it has `listen`. */
  distributors?: string | string[];
  secret?: string;
  tls?: boolean | TlsSettings;
  /** A node's name. Default: the host name and the process id, to which `startNode` adds a random suffix. */
  name?: string;
  /** Where a node listens for distributors. */
  listen?: string;
  /** The queues that a node works on. Default: all. */
  queues?: string | string[];
  minPriority?: number;
  maxPriority?: number;
  /** Default: `reactor_jobs`. With `false` a node loads no files, and runs the jobs defined so far. */
  jobDirectory?: string | false;
  concurrency?: number;
  /** The most threads that a node runs `defer` jobs on. Default: one for each core. */
  threads?: number;
  maxAttempts?: number;
  retryMultiplier?: Duration;
  timeout?: Duration;
  retryJobsAtStart?: boolean;
  alwaysUseSpecifiedNode?: boolean;
  mergeJobItselfToArgs?: boolean;
  removeDoneJobs?: Removal;
  removeCancelledJobs?: Removal;
  removeFailedJobs?: Removal;
  queuePriorities?: Record<string, number>;
  shutdownTimeout?: Duration;
  enqueueTimeout?: Duration;
  lease?: Duration;
  maxHeldJobs?: number;
  maxPayloadBytes?: number;
  logger?: Logger;
  logLevel?: LogLevel;
}

/** The message leaves out a value that may hold a password. */
const storage = check.custom((value): string | object => {
  const isRedisClient = hasMethods(value, 'duplicate');
  if (isRedisClient && !hasMethods(value, 'defineCommand')) {
    throw new check.BadValue(
      'it is a client of another library; pass a URL like "redis://127.0.0.1:6379/0", or an ioredis client',
    );
  }
  const isCustomStorage = hasMethods(value, 'open');
  if (value === 'memory' || isRedisClient || isCustomStorage) return value as string | object;
  const text = typeof value === 'string' ? value.trim() : undefined;
  if (text?.toLowerCase() === 'memory') return 'memory';
  if (text !== undefined && readRedisUrl(text)) return text;
  const given = text !== undefined && /^(\w+:\/\/)?[\w./-]*(:\d+[\w/]*)?$/.test(text) ? show(value) : 'the value';
  throw new check.BadValue(
    `${given} is not a storage; use "memory", a URL like "redis://127.0.0.1:6379/0", or an ioredis client`,
  );
});

/** The message never shows the value. */
const secret = check.custom((value) => {
  if (typeof value === 'string' && value !== '') return value;
  throw new check.BadValue('it must be a string that is not empty');
});

const portNumber = check.integer(0, 65_535);
const off = check.fromSchema(z.literal(false));
const port = check.choose<number | false>((value) => (value === false ? off : portNumber));

const addresses = check.list(address);

const removalLimits = check.shape({ after: duration, keep: check.integer(0) });
const removal = check.choose<boolean | ReturnType<typeof removalLimits>>((value) =>
  isRecord(value) ? removalLimits : check.boolean,
);

const queuePriorities = check.pipe(
  check.custom((value) => {
    if (!isRecord(value)) throw new check.BadValue(`${show(value)} is not an object of queue names and priorities`);
    return new Map(Object.entries(value));
  }),
  check.fromSchema(z.map(z.string(), priority.schema)),
);

const FIELDS = {
  storage,
  redis: redisSettings,
  namespace: check.satisfying<string>(
    '1 to 100 letters, digits, ".", ":", "_" or "-"',
    (value) => typeof value === 'string' && /^[\w.:-]{1,100}$/.test(value),
  ),
  shards: check.integer(1, 256),
  host: check.text,
  port,
  nodes: addresses,
  distributors: addresses,
  secret,
  tls: check.satisfying<boolean | TlsSettings>(
    'true, false or an object of TLS options',
    (value) => typeof value === 'boolean' || isRecord(value),
  ),
  name: check.text,
  listen: address,
  queues: check.list(check.text),
  minPriority: priority,
  maxPriority: priority,
  jobDirectory: check.choose<string | false>((value) => (value === false ? off : check.path)),
  concurrency: check.integer(1, 100_000),
  threads: check.integer(1, 1024),
  maxAttempts,
  retryMultiplier: duration,
  timeout: positiveDuration,
  retryJobsAtStart: check.boolean,
  alwaysUseSpecifiedNode: check.boolean,
  mergeJobItselfToArgs: check.boolean,
  removeDoneJobs: removal,
  removeCancelledJobs: removal,
  removeFailedJobs: removal,
  queuePriorities,
  shutdownTimeout: duration,
  enqueueTimeout: positiveDuration,
  lease: positiveDuration,
  maxHeldJobs: check.integer(1),
  maxPayloadBytes: check.integer(1, 128 * 2 ** 20),
  logger: check.satisfying<Logger>('a logger with debug, info, warn, error and child', (value) =>
    hasMethods(value, 'debug', 'info', 'warn', 'error', 'child'),
  ),
  logLevel: check.word(LOG_LEVELS, { warning: 'warn' }),
} satisfies Record<keyof Settings, check.Check<unknown>>;

export const SETTING_CHECKS: Record<keyof Settings, check.Check<unknown>> = FIELDS;
export const checkSettings = check.shape(FIELDS);

/** A distributor reads these as it starts, so they cannot be changed while it runs. */
export const DISTRIBUTOR_SETTINGS = [
  'storage',
  'redis',
  'namespace',
  'shards',
  'host',
  'port',
  'nodes',
  'secret',
  'tls',
  'alwaysUseSpecifiedNode',
  'queuePriorities',
  'enqueueTimeout',
  'maxHeldJobs',
  'maxPayloadBytes',
] as const satisfies Array<keyof Settings>;

/** Not in `DEFAULTS`: a distributor may carry on if this port is taken, but not if one that was asked for is. */
export const DEFAULT_PORT = 7411;

const DEFAULTS = {
  storage: 'memory' as string | object,
  namespace: 'jr',
  host: '127.0.0.1',
  nodes: [] as Address[],
  concurrency: 100,
  maxAttempts: 10,
  retryMultiplier: 5 * SECOND,
  timeout: 4 * HOUR,
  retryJobsAtStart: true,
  alwaysUseSpecifiedNode: false,
  mergeJobItselfToArgs: false,
  queuePriorities: new Map<string, number>(),
  shutdownTimeout: 25 * SECOND,
  enqueueTimeout: 10 * SECOND,
  lease: 15 * SECOND,
  maxHeldJobs: 100_000,
  maxPayloadBytes: 16 * 2 ** 20,
  logLevel: 'info' as LogLevel,
};

/** Checked settings over their defaults, with durations in milliseconds. */
export type Config = check.Checked<typeof FIELDS> & typeof DEFAULTS;

/** Checks each layer, and lays them over the defaults in order, so that the last wins. */
export function resolveSettings(...layers: Settings[]): Config {
  const config = Object.assign({}, DEFAULTS, ...layers.map((layer) => checkSettings(layer))) as Config;
  const { minPriority = -Infinity, maxPriority = Infinity, shards = 1 } = config;
  if (minPriority > maxPriority) {
    throw invalid('minPriority', `${minPriority} is above maxPriority, ${maxPriority}, so no job could run`);
  }
  if (config.queues?.length === 0) throw invalid('queues', 'it is empty; leave it out to work on all queues');
  if (config.storage === 'memory' && shards > 1) {
    throw invalid('shards', 'memory storage has one shard; set storage to Redis');
  }
  return config;
}
