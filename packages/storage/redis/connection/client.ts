// One connection to Redis, and the retrying of scripts over it.
import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { JobReactorError, type Logger, messageOf, type RedisSettings } from '../../../core/index.ts';
import { type ScriptName, SCRIPTS } from '../scripts.ts';
import { Credentials } from './credentials.ts';
import { templateFromUrl } from './from-url.ts';
import { watchForSilence } from './silence.ts';

export type RedisSource = string | Redis | Cluster;

/**
 * A Redis that is loading its data estimates how long it needs, and ioredis would sleep that long. If the estimate is
 * too high, the other nodes are back first and take this one for dead.
 */
const maxLoadingRetryTime = 100;

/**
 * With these, ioredis neither queues nor resends: a command that it had queued would still run after its caller gave up.
 * A Cluster client does both whatever its options, as it follows redirections and failovers.
 */
export const OPTIONS: RedisOptions = {
  lazyConnect: false,
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  enableAutoPipelining: false,
  // Without it, a server that is busy or loading, or under Sentinel no longer the master, counts as ready.
  enableReadyCheck: true,
  maxRetriesPerRequest: 0,
  commandTimeout: undefined,
  socketTimeout: undefined,
  stringNumbers: false,
  disconnectTimeout: 100,
  failoverDetector: true,
  // An ACL that is valid on Redis 7.0 cannot allow CLIENT SETINFO.
  disableClientInfo: true,
  maxLoadingRetryTime,
  retryStrategy: (times) => Math.min(times * 50, 400) + Math.random() * 100,
  reconnectOnError: ({ message }) => message.includes('READONLY'),
};
/** A connection that is open but has answered nothing for this long is made afresh. */
export const SILENCE = 10_000;
/** Sentinels are asked in turn, and by default ioredis waits for ever on one that is frozen. */
const SENTINEL_TIMEOUT = 1500;
/** Errors that go away by themselves. Before Redis 7, one from inside a script has its code after a dash. */
const TRANSIENT =
  /(^|: -)(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|NOREPLICAS|MISCONF|READONLY|UNBLOCKED|JRUPLOAD|JRDENIED)|READONLY You/;
/** Errors that say that this user or this database is not allowed. */
const REFUSED = /^(WRONGPASS|NOAUTH|NOPERM)|DB index is out of range|SELECT is not allowed/;
/** A script was refused one of its commands. */
const DENIED_IN_SCRIPT = /can't run this command|ACL failure/;

export const isTransient = (message: string): boolean => TRANSIENT.test(message);

export const isCluster = (client: Redis | Cluster): client is Cluster => client.isCluster;

/** ioredis names the command that an error answers, and on a Cluster puts the cause inside an error of its own. */
type ConnectionError = Error & { command?: { name: string }; lastNodeError?: Error | null };

function connect(given: RedisSource, settings: RedisOptions, credentials: Credentials | undefined): Redis | Cluster {
  // A client that never connects reads the URL. Options beside a URL could not override what the URL says.
  const source = typeof given === 'string' ? templateFromUrl(given, settings) : given;
  if (!isCluster(source)) {
    const { sentinels, sentinelCommandTimeout = SENTINEL_TIMEOUT } = { ...source.options, ...settings };
    return source.duplicate({ ...settings, ...credentials?.options(!!sentinels), ...OPTIONS, sentinelCommandTimeout });
  }
  const redisOptions = {
    ...source.options.redisOptions,
    ...settings,
    ...credentials?.options(false),
    disconnectTimeout: 100,
    socketTimeout: undefined,
    stringNumbers: false,
    disableClientInfo: true,
    maxLoadingRetryTime,
  };
  return source.duplicate([], {
    lazyConnect: false,
    enableOfflineQueue: false,
    scaleReads: 'master',
    clusterRetryStrategy: () => 300,
    redisOptions,
  });
}

/**
 * While a master is silent, the others are asked who has its slots. So all nodes reach a promoted replica at about the
 * same moment, and the first there does not take the rest for dead.
 */
function breakWhenSilent(redis: Redis | Cluster): NodeJS.Timeout {
  if (!isCluster(redis)) return watchForSilence(() => [redis], SILENCE);
  const servers = (): Redis[] => redis.nodes();
  return watchForSilence(servers, SILENCE, () => redis.refreshSlotsCache());
}

export class RedisClient {
  readonly redis: Redis | Cluster;
  /** Why Redis is not answering, while that lasts. */
  problem: string | undefined;
  /** Set once Redis has turned us away for a reason that waiting will not mend. */
  refusal: JobReactorError | undefined;
  /** The error that the connection has had since it was last ready, if any. */
  lastFailure: Error | undefined;
  /** Each exchange first checks that the user's ACL still allows all that it may need. */
  checksAcl = false;
  readonly credentials: Credentials | undefined;

  readonly #log: Logger;
  readonly #sleepers = new Set<() => void>();
  readonly #silenceTimer: NodeJS.Timeout;
  #lastError = 'not connected yet';
  #wasReady = false;
  #hasAnswered = false;
  #closed = false;

  constructor(source: RedisSource, log: Logger, { credentials, ...settings }: RedisSettings = {}) {
    this.#log = log;
    this.credentials = credentials && new Credentials(credentials, log);
    const redis = connect(source, settings, this.credentials);
    this.redis = redis;
    this.#silenceTimer = breakWhenSilent(redis);
    this.redis.on('error', (error: ConnectionError) => {
      // After a refused SELECT, ioredis would carry on in database 0.
      if (error.command?.name === 'select') redis.disconnect(true);
      // The next command of a refused handshake fails too, and that error would hide the cause.
      else if (error.message.startsWith("Stream isn't writeable")) return;
      this.lastFailure = error;
      this.#lastError = messageOf(error.lastNodeError ?? error);
      if (REFUSED.test(this.#lastError))
        this.refusal = new JobReactorError('AUTH_FAILED', `Redis at ${this.address} refused us: ${this.#lastError}`);
      else if (!this.#wasReady) this.#noteProblem(this.#lastError);
    });
    this.redis.on('ready', () => {
      this.#wasReady = true;
      this.lastFailure = undefined;
      this.#lastError = 'the connection closed';
      this.#endSleeps();
    });
  }

  /** For messages: no password. */
  get address(): string {
    if (isCluster(this.redis)) return 'the Cluster';
    const { host, port, path, sentinels, name } = this.redis.options;
    return sentinels ? `the Sentinel group ${name}` : (path ?? `${host}:${port}`);
  }

  /** Sends the script until Redis answers, or `patience` runs out. The script must be safe to repeat. */
  run(script: ScriptName, keys: string[], args: string[], patience = Infinity): Promise<unknown> {
    return this.retry(() => this.evaluate(script, keys, args), patience);
  }

  /** One attempt to run a script. */
  evaluate(script: ScriptName, keys: string[], args: string[]): Promise<unknown> {
    const { sha, source } = SCRIPTS[script];
    return this.redis.evalsha(sha, keys.length, ...keys, args as never).catch((error: Error) => {
      if (!error.message.startsWith('NOSCRIPT')) throw error;
      return this.redis.eval(source, keys.length, ...keys, args as never);
    });
  }

  /** Makes the attempt until Redis answers, or `patience` runs out. It must be safe to repeat. */
  async retry<T>(attempt: () => Promise<T>, patience = Infinity): Promise<T> {
    const since = patience === Infinity ? 0 : performance.now();
    for (let tries = 1; ; tries++) {
      if (this.#closed) throw new JobReactorError('STOPPED', 'the connection to Redis has been closed');
      if (this.refusal && !this.#hasAnswered) throw this.refusal;
      try {
        const reply = await attempt();
        if (this.problem !== undefined) this.#log.info(`Redis at ${this.address} answers again`);
        this.problem = undefined;
        this.#hasAnswered = true;
        return reply;
      } catch (error) {
        const message = messageOf(error);
        const answered = (error as Error).name === 'ReplyError';
        if (answered && !TRANSIENT.test(message)) throw this.errorFor(message);
        if (this.#wasReady && !this.#closed)
          this.#noteProblem(answered || this.redis.status === 'ready' ? message : this.#lastError);
        if (performance.now() - since > patience)
          throw new JobReactorError('STORAGE_UNAVAILABLE', this.problem ?? message);
      }
      await this.sleep(Math.min(tries * 20, 250));
    }
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#silenceTimer);
    this.redis.disconnect();
    this.#endSleeps();
  }

  /** For an error that Redis answered with, and that waiting will not mend. */
  errorFor(message: string): JobReactorError {
    const at = `Redis at ${this.address}`;
    if (DENIED_IN_SCRIPT.test(message)) this.checksAcl = true;
    if (message.startsWith('JRMISMATCH'))
      return new JobReactorError(
        'VERSION_MISMATCH',
        `${at} now holds ${message.slice(11)}, not what it held at our start`,
      );
    if (message.startsWith('OOM')) return new JobReactorError('STORAGE_FULL', `${at} is at its maxmemory; raise it`);
    const hint = message.startsWith('MOVED')
      ? '; it is part of a Cluster, so set storage to a redis+cluster:// URL or an ioredis Cluster client'
      : '';
    return new JobReactorError(
      REFUSED.test(message) ? 'AUTH_FAILED' : 'STORAGE_FAILED',
      `${at} answered: ${message}${hint}`,
    );
  }

  #noteProblem(cause: string): void {
    const first = this.problem === undefined;
    this.problem = `Redis at ${this.address} is unreachable (${cause})`;
    if (first) this.#log.warn(`${this.problem}; trying again until it is back`);
  }

  /** It ends early if the connection is made afresh, or closed. */
  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#sleepers.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, this.#closed ? 0 : ms);
      this.#sleepers.add(wake);
    });
  }

  #endSleeps(): void {
    for (const wake of this.#sleepers) wake();
  }
}
