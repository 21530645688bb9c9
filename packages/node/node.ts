import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Address,
  check,
  DEFAULT_PORT,
  type Duration,
  duration,
  formatAddress,
  isWildcard,
  JobReactorError,
  type Logger,
  messageOf,
  type NewJob,
  type NodeProfile,
  oncePerTick,
  randomId,
  within,
} from '../core/index.ts';
import {
  type Connection,
  connectTo,
  DEFAULT_RETENTION,
  openStorage,
  ReplicatedShard,
  retentionOf,
  type Store,
  storeOf,
} from '../storage/index.ts';
import { checkMayListen, type Hello, type Switchboard } from '../wire/index.ts';
import { registry } from './definitions/registry.ts';
import { Exchanger } from './exchange/exchanger.ts';
import { LeaseRenewer } from './lease/lease-renewer.ts';
import { AttemptReporter } from './run/attempt-reporter.ts';
import { hasJobsBehindLimits } from './drain.ts';
import { Links } from './links/links.ts';
import { joinStorage } from './lease/join.ts';
import { checkRunnableHere, storeEnqueued } from './run/enqueue.ts';
import type { NodeOptions } from './options.ts';
import { Runner } from './run/runner.ts';
import { ThreadPool } from './threads/thread-pool.ts';
import type { ChildOptions, NodeHandle, NodeHealth, Receipt } from './types.ts';

/** The heartbeat while no node has a job to recover. It is four commands on Redis, and hosts bill by the command. */
const QUIET_BEAT = 1100;

const stopOptions = check.shape({ timeout: duration });

/** A node's life: it joins its storage, links to distributors, runs jobs, and hands back what is left. */
export class Node implements NodeHandle {
  readonly name: string;
  readonly stopped: Promise<Error | undefined>;
  address: string | undefined;

  readonly #id = randomId();
  readonly #startedAt = Date.now();
  readonly #options: NodeOptions;
  readonly #log: Logger;
  readonly #connection: Connection;
  readonly #memory: ReplicatedShard | undefined;
  readonly #exchanger: Exchanger;
  readonly #runner: Runner;
  readonly #links: Links;
  readonly #threads: ThreadPool | undefined;
  readonly #redefined = oncePerTick(() => this.#introduce());
  #keeper: LeaseRenewer | undefined;
  #keeperPort: Hello['keeper'];
  #keeperBeat: NodeJS.Timeout | undefined;
  #heartbeat: NodeJS.Timeout | undefined;
  #stopping: Promise<void> | undefined;
  #refusal: Error | undefined;
  /** It has yet to join its storage, which older nodes are still using or which is being migrated. */
  #awaitsMigration = false;
  #markStopped!: (error: Error | undefined) => void;

  static async start(options: NodeOptions): Promise<Node> {
    const { config, clock, signal } = options;
    if (config.listen) checkMayListen(config.listen, config);
    const name = config.name ?? `${hostname()}-${process.pid}-${randomId(3)}`;
    const log = options.log.child({ node: name });
    const memory = config.storage === 'memory' ? new ReplicatedShard(clock) : undefined;
    const node = new Node(
      options,
      name,
      log,
      memory ? connectTo(memory.shard, randomId()) : await openStorage(config, log, signal),
      memory,
    );
    const migration = node.#connection.migration?.();
    if (migration) {
      void node.#startAfter(migration);
      return node;
    }
    try {
      await node.#start(signal);
    } catch (error) {
      await node.stop({ timeout: 0 });
      throw error;
    }
    return node;
  }

  private constructor(
    options: NodeOptions,
    name: string,
    log: Logger,
    connection: Connection,
    memory: ReplicatedShard | undefined,
  ) {
    const { config, clock, events, middleware } = options;
    this.name = name;
    this.stopped = new Promise((resolve) => (this.#markStopped = resolve));
    this.#options = options;
    this.#log = log;
    this.#connection = connection;
    this.#memory = memory;
    this.#threads = options.sealed ? undefined : new ThreadPool(options.directory, config);

    const id = this.#id;
    const reporter = new AttemptReporter();
    this.#exchanger = new Exchanger({
      connection,
      clock,
      log,
      id,
      reporter,
      retention: { ...DEFAULT_RETENTION, ...retentionOf(config) },
      eagerHistory: memory !== undefined || options.sealed === true,
      mayOverlap: !options.sealed,
      profile: () => this.#profile(),
      linked: () => this.#links.linked,
      announce: (buffer, reply) => this.#links.announce(buffer, reply),
    });
    const { buffers } = this.#exchanger;
    const { alwaysUseSpecifiedNode, queuePriorities, maxPayloadBytes } = config;
    const settings = { alwaysUseSpecifiedNode, queuePriorities, maxPayloadBytes, shards: buffers.length };
    const enqueue = (fromId: string, job: string, args: unknown, childOptions: ChildOptions): Promise<Receipt> =>
      options.enqueue(job, args, childOptions, config, (drafted) =>
        storeEnqueued(drafted, fromId, { memory, links: this.#links, buffers }),
      );
    const checkSpawns = (children: NewJob[]): void => {
      if (memory && !options.sealed) checkRunnableHere(this.#profile(), children);
    };
    const logsDebug = log.isLevelEnabled?.('debug') ?? true;
    this.#runner = this.#exchanger.runner = new Runner(
      {
        nodeName: name,
        config,
        settings,
        clock,
        log,
        logsDebug,
        events,
        middleware,
        threads: this.#threads,
        enqueue,
        checkSpawns,
      },
      buffers,
      reporter,
    );
    // It claims nothing until it has its name and its keeper.
    this.#runner.accepting = false;
    this.#links = new Links({
      id,
      name,
      config,
      log,
      buffers,
      memory,
      ownsProcess: options.ownsProcess === true,
      hello: () => ({
        profile: this.#profile(),
        storage: { identity: connection.identity, shared: !memory, shards: buffers.length },
        keeper: this.#keeperPort,
      }),
      free: () => this.#runner.free,
      changed: () => this.#beatKeeper(),
      refused: (error) => this.#refused(error),
    });
  }

  get switchboard(): Switchboard {
    return this.#links.switchboard;
  }

  /** Its storage, over its own connection. */
  get store(): Store {
    return storeOf(this.#connection);
  }

  /** No exchange is under way or due. */
  get idle(): boolean {
    return this.#exchanger.idle;
  }

  health(): NodeHealth {
    const problem = this.#stopping
      ? 'it is stopping'
      : (this.#connection.problem() ?? this.#exchanger.failure?.message);
    return {
      // A rolling deploy stops the older nodes only once this one is ready.
      ready: problem === undefined || (this.#awaitsMigration && !this.#stopping),
      problem,
      running: this.#runner.running,
      concurrency: this.#options.config.concurrency,
    };
  }

  async drained(): Promise<void> {
    const quiet = (): boolean => this.#stopping !== undefined || (this.#runner.running === 0 && this.idle);
    while (!this.#stopping) {
      await Promise.race([this.#exchanger.changed.until(quiet), this.stopped]);
      const { admitted } = this.#runner;
      // An app whose jobs filled the slots when it answered may hold more, though those have ended since.
      const stillQuiet = (): boolean => quiet() && this.#runner.admitted === admitted;
      await within(2000, this.#links.settle());
      if (!stillQuiet()) continue;
      const limited = await hasJobsBehindLimits(this.#connection, this.#options.config.queues).catch(() => true);
      if (!limited && stillQuiet()) return;
      await sleep(100);
    }
  }

  stop(options: { timeout?: Duration } = {}): Promise<void> {
    return (this.#stopping ??= this.#stop(stopOptions(options, '').timeout ?? this.#options.config.shutdownTimeout));
  }

  /** Nobody awaits this start, so a failure stops the node, and is what `stopped` resolves with. */
  async #startAfter(migration: Promise<void>): Promise<void> {
    const stopped = new AbortController();
    void this.stopped.then(() => stopped.abort());
    this.#awaitsMigration = true;
    try {
      await migration;
      if (this.#stopping) return;
      this.#awaitsMigration = false;
      await this.#start(stopped.signal);
    } catch (error) {
      if (this.#stopping) return;
      this.#log.error(`the node could not start: ${messageOf(error)}`);
      this.#refusal = error as Error;
      await this.stop({ timeout: 0 });
    }
  }

  async #start(signal: AbortSignal): Promise<void> {
    const { config, sealed, events } = this.#options;
    const { buffers } = this.#exchanger;
    if (!sealed) await this.#startKeeper();
    if (this.#stopping) return;
    await this.#connection.subscribe((news) => {
      if (news.type === 'mail') this.#links.fetchMail(buffers[news.shard]!, news.to);
      // Even with no free slot, a job that it runs may have been cancelled.
      else if (news.type === 'wake')
        buffers[news.shard]![buffers[news.shard]!.runs.size > 0 ? 'requestExchange' : 'requestClaim']();
    }, this.#id);
    if (this.#stopping) return;
    if (config.listen) this.address = advertised(await this.switchboard.listen(config.listen));
    await joinStorage(this.#exchanger, { name: this.name, lease: config.lease, connection: this.#connection, signal });

    if (this.#stopping) return;
    registry.listeners.add(this.#redefined);
    this.#runner.accepting = true;
    this.#introduce();
    this.#options.switchboardReady?.(this.switchboard);
    const home = { host: isWildcard(config.host) ? '127.0.0.1' : config.host, port: config.port ?? DEFAULT_PORT };
    const distributors = config.distributors ?? (config.listen || !home.port ? [] : [home as Address]);
    if (!sealed) await within(1000, this.switchboard.dial(distributors));
    if (this.#refusal) throw this.#refusal;
    const { jobs, concurrency, queues } = this.#profile();
    const storage = this.#memory ? 'memory' : 'shared';
    this.#log.info(
      {
        storage,
        namespace: this.#memory ? undefined : config.namespace,
        jobs: jobs.length,
        concurrency,
        queues,
        listen: this.address,
        distributors: distributors.map(formatAddress),
      },
      'node started',
    );
    // With shared storage it works without one, so only a memory node is left idle.
    if (this.#memory && distributors.length > 0 && this.#options.ownsProcess && !this.#links.everLinked)
      this.#log.info(`no app answers at ${distributors.map(formatAddress).join(' or ')} yet; waiting for one`);
    events.emit('node:started', { name: this.name });
  }

  async #startKeeper(): Promise<void> {
    const { lease, listen } = this.#options.config;
    const interval = Math.min(500, lease / 4);
    const keeper = (this.#keeper = new LeaseRenewer(interval, this.#memory && listen?.host, this.#log));
    this.#keeperPort = await keeper.started;
    if (this.#stopping) return;
    this.#runner.onLongerTimeout = (timeout) => keeper.allow(timeout);
    this.#beatKeeper();
    this.#keeperBeat = setInterval(() => this.#beatKeeper(), interval);
    if (!this.#memory) this.#scheduleHeartbeat(interval);
  }

  #scheduleHeartbeat(interval: number): void {
    const exchanger = this.#exchanger;
    const beat = (): void => {
      if (this.#runner.accepting && exchanger.nameTakenAt !== undefined) exchanger.join();
      exchanger.heartbeat();
      this.#scheduleHeartbeat(interval);
    };
    // Only the reply to the last beat can tell whether the next may wait.
    this.#heartbeat = setTimeout(() => {
      const isQuiet = this.#options.config.lease >= 4 * QUIET_BEAT && exchanger.buffers.every(({ quiet }) => quiet);
      if (isQuiet) this.#heartbeat = setTimeout(beat, QUIET_BEAT - interval);
      else beat();
    }, interval);
  }

  #beatKeeper(): void {
    const renewals = this.#memory
      ? this.#links.renewals
      : this.#connection.shards.flatMap((shard) => shard.renewal?.(this.#id) ?? []);
    this.#keeper?.beat(this.#runner.longestTimeout(), renewals);
  }

  #introduce(): void {
    if (this.#stopping) return;
    this.#exchanger.join();
    this.#links.sayHello();
  }

  #profile(): NodeProfile {
    const { config, alias } = this.#options;
    const { queues, minPriority, maxPriority, concurrency, lease, retryJobsAtStart } = config;
    const jobs = Array.from(registry.jobs.values(), ({ name, limits }) => ({ name, limits }));
    const where = { address: this.address, host: hostname(), pid: process.pid, startedAt: this.#startedAt };
    return {
      id: this.#id,
      name: this.name,
      alias,
      jobs,
      queues,
      minPriority,
      maxPriority,
      concurrency,
      lease,
      retryJobsAtStart,
      ...where,
    };
  }

  /** A node that has been of use keeps trying, as when one of several apps is deployed with a new secret. */
  #refused(error: Error): void {
    if (this.#links.everLinked || this.#stopping) return;
    this.#refusal = error;
    void this.stop();
  }

  async #stop(timeout: number): Promise<void> {
    const runner = this.#runner;
    const started = registry.listeners.delete(this.#redefined) && !this.#refusal;
    const deadline = performance.now() + timeout;
    const until = (margin: number, work: Promise<unknown>): Promise<boolean> =>
      within(deadline - margin - performance.now(), work);
    if (started) this.#log.info({ running: runner.running }, 'node stopping');
    runner.stopAccepting();
    this.#links.startLeaving();

    // Of 25 s: jobs have 22 to end by themselves and 2 to heed their signal, and 1 is left to hand them back.
    const done = runner.changed.until(() => runner.running === 0);
    await until(Math.min(0.4 * timeout, 3000), done);
    for (const run of runner.runs)
      run.abort(new JobReactorError('SHUTDOWN', 'the node is stopping, so the job runs again elsewhere'));
    await until(Math.min(0.2 * timeout, 1000), done);
    runner.releaseAll();

    const left = this.#awaitsMigration ? Promise.resolve(0) : this.#exchanger.leave().then(() => this.#links.leave());
    // Even with no time allowed, a storage that answers at once is worth a moment.
    if (await within(Math.max(deadline - performance.now() - 250, 200), left)) {
      const lost = await left;
      if (lost > 0)
        this.#log.warn(
          `${lost} unfinished jobs end with this node: its storage is memory, and no distributor is there to take them`,
        );
    } else if (started)
      this.#log.warn(
        'storage or a distributor did not answer in time; what this node held runs again once it is missed',
      );

    clearInterval(this.#keeperBeat);
    clearTimeout(this.#heartbeat);
    this.#exchanger.close();
    this.switchboard.close();
    await Promise.allSettled([this.#connection.close(), this.#keeper?.stop(), this.#threads?.stop()]);
    if (started) {
      this.#log.info('node stopped');
      this.#options.events.emit('node:stopped', { name: this.name });
    }
    this.#markStopped(this.#refusal);
  }
}

/** The address that others can dial. */
function advertised({ host, port }: Address): string {
  return formatAddress({ host: isWildcard(host) ? hostname() : host, port });
}
