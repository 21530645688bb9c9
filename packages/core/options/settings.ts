import { type Address, address } from '../check/address.ts';
import {
  boolean,
  type Check,
  type Checked,
  integer,
  invalid,
  isRecord,
  list,
  oneOf,
  satisfying,
  shape,
  show,
  text,
} from '../check/check.ts';
import { type Duration, duration, HOUR, positiveDuration, SECOND } from '../check/duration.ts';
import { maxAttempts, priority } from './enqueue-options.ts';
import { LOG_LEVELS, type Logger, type LogLevel } from '../util/logger.ts';

/** True removes a job as it ends and false keeps it; an object keeps jobs up to an age and a count. */
export type Removal = boolean | { after?: Duration; keep?: number };

/** Passed to `node:tls` at both ends. With `requestCert`, a listener admits only certificates that `ca` signed. */
export interface TlsSettings {
  key?: string | Buffer;
  cert?: string | Buffer;
  ca?: string | Buffer | Array<string | Buffer>;
  requestCert?: boolean;
  rejectUnauthorized?: boolean;
  servername?: string;
  [option: string]: unknown;
}

export interface Settings {
  /** `'memory'` (default), a `redis://` or `rediss://` URL, an ioredis client, or a `Storage` of your own. */
  storage?: string | object;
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
  jobDirectory?: string;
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

const removalLimits = shape({ after: duration, keep: integer(0) });
const removal: Check<boolean | { after?: number; keep?: number }> = (value, path) =>
  isRecord(value) ? removalLimits(value, path) : boolean(value, path);

const hasMethods = (value: unknown, ...names: string[]): boolean =>
  isRecord(value) && names.every((name) => typeof value[name] === 'function');

// These two never show the value, which may hold a password.
const storage: Check<string | object> = (value, path) => {
  if (value === 'memory' || hasMethods(value, 'duplicate') || hasMethods(value, 'open'))
    return value as string | object;
  if (typeof value === 'string' && /^rediss?:\/\//.test(value) && URL.canParse(value)) {
    if (/^(\/\d*)?$/.test(new URL(value).pathname)) return value;
    throw invalid(path, 'the path of a Redis URL is a database number, as in "redis://127.0.0.1:6379/0"');
  }
  const given = typeof value === 'string' && !/[@?]/.test(value) ? show(value) : 'the value';
  throw invalid(
    path,
    `${given} is not a storage; use "memory", a URL like "redis://127.0.0.1:6379/0", or an ioredis client`,
  );
};
const secret: Check<string> = (value, path) => {
  if (typeof value === 'string' && value !== '') return value;
  throw invalid(path, 'it must be a string that is not empty');
};

const portNumber = integer(0, 65_535);
const FIELDS = {
  storage,
  namespace: satisfying<string>(
    '1 to 100 letters, digits, ".", ":", "_" or "-"',
    (value) => typeof value === 'string' && /^[\w.:-]{1,100}$/.test(value),
  ),
  shards: integer(1, 256),
  host: text,
  port: ((value, path) => (value === false ? false : portNumber(value, path))) as Check<number | false>,
  nodes: list(address),
  distributors: list(address),
  secret,
  tls: satisfying<boolean | TlsSettings>(
    'true, false or an object of TLS options',
    (value) => typeof value === 'boolean' || isRecord(value),
  ),
  name: text,
  listen: address,
  queues: list(text),
  minPriority: priority,
  maxPriority: priority,
  jobDirectory: satisfying<string>('a path', (value) => typeof value === 'string' && value !== ''),
  concurrency: integer(1, 100_000),
  threads: integer(1, 1024),
  maxAttempts,
  retryMultiplier: duration,
  timeout: positiveDuration,
  retryJobsAtStart: boolean,
  alwaysUseSpecifiedNode: boolean,
  mergeJobItselfToArgs: boolean,
  removeDoneJobs: removal,
  removeCancelledJobs: removal,
  removeFailedJobs: removal,
  queuePriorities: ((value, path) => {
    if (!isRecord(value)) throw invalid(path, `${show(value)} is not an object of queue names and priorities`);
    return new Map(Object.entries(value).map(([queue, each]) => [queue, priority(each, `${path}.${queue}`)]));
  }) as Check<Map<string, number>>,
  shutdownTimeout: duration,
  enqueueTimeout: positiveDuration,
  lease: positiveDuration,
  maxHeldJobs: integer(1),
  maxPayloadBytes: integer(1, 128 * 2 ** 20),
  logger: satisfying<Logger>('a logger with debug, info, warn, error and child', (value) =>
    hasMethods(value, 'debug', 'info', 'warn', 'error', 'child'),
  ),
  logLevel: oneOf(...LOG_LEVELS),
} satisfies Record<keyof Settings, Check<unknown>>;

export const SETTING_CHECKS: Record<keyof Settings, Check<unknown>> = FIELDS;
export const checkSettings = shape(FIELDS);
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

/** Checked settings, with spans in milliseconds. Those with no default here act differently when left unset. */
export type Config = Checked<typeof FIELDS> & typeof DEFAULTS;

/** Later layers win. */
export function resolveSettings(...layers: Settings[]): Config {
  const config = Object.assign({}, DEFAULTS, ...layers.map((layer) => checkSettings(layer, ''))) as Config;
  if ((config.minPriority ?? -Infinity) > (config.maxPriority ?? Infinity)) {
    throw invalid(
      'minPriority',
      `${config.minPriority} is above maxPriority, ${config.maxPriority}, so no job could run`,
    );
  }
  if (config.queues?.length === 0) throw invalid('queues', 'it is empty; leave it out to work on all queues');
  if (config.storage === 'memory' && (config.shards ?? 1) > 1)
    throw invalid('shards', 'memory storage has one shard; set storage to Redis');
  return config;
}
