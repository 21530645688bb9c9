// A node's life: it opens its storage, joins it, links to distributors, and in the end stops. This is the object that
// `JR.startNode` returns. The work in between is done by the parts that `parts.ts` builds.
import { hostname } from 'node:os';
import {
  type Address,
  check,
  type Config,
  DEFAULT_PORT,
  type Duration,
  duration,
  formatAddress,
  isWildcard,
  type Logger,
  messageOf,
  type NodeProfile,
  oncePerTurn,
  randomId,
  within,
} from '../core/index.ts';
import { type Signal, type Store, storeOf } from '../storage/index.ts';
import { checkMayListen } from '../wire/index.ts';
import type { Gatherer } from './batch/gatherer.ts';
import { batchSizeWarning } from './batch/options.ts';
import { registry } from './definitions/registry.ts';
import { waitUntilDrained } from './drain.ts';
import { joinStorage } from './lease/join.ts';
import { openMemoryStorage } from './memory/memory-mode.ts';
import type { NodeOptions } from './options.ts';
import { createParts, type NodeParts } from './parts.ts';
import { closeParts, finishJobs, leave, runStopHooks } from './shutdown.ts';
import { type NodeStorage, openSharedStorage } from './storage-mode.ts';
import type { NodeHandle, NodeHealth } from './types.ts';

/** How long a start waits for its first try at each distributor. Dialling goes on after that. */
const FIRST_DIAL_TIMEOUT = 1000;

const stopOptions = check.shape({ timeout: duration });

export class Node implements NodeHandle {
  readonly name: string;
  readonly stopped: Promise<Error | undefined>;
  address: string | undefined;

  readonly #id = randomId();
  readonly #startedAt = Date.now();
  readonly #options: NodeOptions;
  readonly #log: Logger;
  readonly #parts: NodeParts;
  readonly #onJobDefined = oncePerTurn(() => this.#announceProfile());
  readonly #loggedWarnings = new Set<string>();
  /** The node has yet to join its storage, which older nodes are still using or which is being migrated. */
  #awaitsMigration = false;
  /** It has joined its storage, and has begun to take jobs. */
  #hasJoined = false;
  #stopping: Promise<void> | undefined;
  /** Why the node stopped itself, if it did. */
  #fatalError: Error | undefined;
  #resolveStopped!: (error: Error | undefined) => void;

  /** Resolves once the node takes jobs, or at once if its storage must be migrated first. */
  static async start(options: NodeOptions): Promise<Node> {
    const { config, clock, signal } = options;
    if (config.listen) checkMayListen(config.listen, config);
    const name = config.name ?? `${hostname()}-${process.pid}-${randomId(3)}`;
    const log = options.log.child({ node: name });
    const storage =
      config.storage === 'memory' ? openMemoryStorage(clock) : await openSharedStorage(config, log, signal);
    const node = new Node(options, name, log, storage);

    const migration = storage.connection.migration?.();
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

  private constructor(options: NodeOptions, name: string, log: Logger, storage: NodeStorage) {
    this.name = name;
    this.stopped = new Promise((resolve) => {
      this.#resolveStopped = resolve;
    });
    this.#options = options;
    this.#log = log;
    this.#parts = createParts(storage, {
      id: this.#id,
      name,
      log,
      options,
      profile: () => this.#profile(),
      onRefused: (error) => this.#handleRefusal(error),
    });
  }

  /** The node's storage as a monitor reads it, over the node's own connection. */
  get store(): Store {
    return storeOf(this.#parts.connection);
  }

  /** No exchange is under way or due, nor any hook for a failure that storage decided on. Jobs may be running. */
  get idle(): boolean {
    return this.#parts.exchanger.idle && this.#parts.failures.idle;
  }

  /** For the test kit, which must know the jobs that wait in a batch from those that are at work. */
  get gatherer(): Gatherer {
    return this.#parts.runner.gatherer;
  }

  health(): NodeHealth {
    const { connection, exchanger, runner } = this.#parts;
    const problem = this.#stopping ? 'it is stopping' : (connection.problem() ?? exchanger.failure?.message);
    return {
      // A migration waits for the older nodes to stop, and a rolling deploy stops them only once this one is ready.
      ready: problem === undefined || (this.#awaitsMigration && !this.#stopping),
      problem,
      running: runner.running,
      concurrency: this.#options.config.concurrency,
    };
  }

  drained(): Promise<void> {
    const { definitions, config } = this.#options;
    const isStopping = (): boolean => this.#stopping !== undefined;
    const node = { definitions, queues: config.queues, isStopping, stopped: this.stopped };
    return this.gatherer.skipWaitDuring(waitUntilDrained(this.#parts, node));
  }

  stop(options: { timeout?: Duration } = {}): Promise<void> {
    if (!this.#stopping) {
      const { timeout } = stopOptions(options, '');
      this.#stopping = this.#stop(timeout ?? this.#options.config.shutdownTimeout);
    }
    return this.#stopping;
  }

  /** Nobody awaits this start, so a failure stops the node, and is what `stopped` resolves with. */
  async #startAfter(migration: Promise<void>): Promise<void> {
    const giveUp = new AbortController();
    void this.stopped.then(() => giveUp.abort());
    this.#awaitsMigration = true;
    try {
      await migration;
      if (this.#stopping) return;
      this.#awaitsMigration = false;
      await this.#start(giveUp.signal);
    } catch (error) {
      if (this.#stopping) return;
      this.#log.error(`the node could not start: ${messageOf(error)}`);
      this.#fatalError = error as Error;
      await this.stop({ timeout: 0 });
    }
  }

  /** After a migration the caller has the node already, and may stop it during any of these waits. */
  async #start(signal: AbortSignal): Promise<void> {
    const { config, sealed, events } = this.#options;
    const { connection, mode, links, exchanger, runner, heartbeat, renewer } = this.#parts;

    // 1. Be ready to keep a lease.
    if (!sealed) await renewer.start();
    if (this.#stopping) return;
    if (!sealed && mode.shared) heartbeat.start();

    // 2. Join storage.
    await connection.subscribe((news) => this.#handleSignal(news), this.#id);
    if (this.#stopping) return;
    if (config.listen) this.address = advertisedAddress(await links.linkManager.listen(config.listen));
    await joinStorage(exchanger, { name: this.name, lease: config.lease, connection, signal });
    if (this.#stopping) return;

    // 3. Take jobs.
    this.#hasJoined = true;
    registry.listeners.add(this.#onJobDefined);
    runner.startAccepting();
    this.#announceProfile();

    // 4. Link to distributors.
    this.#options.linkManagerReady?.(links.linkManager);
    const distributors = distributorsOf(config);
    if (!sealed) await within(FIRST_DIAL_TIMEOUT, links.linkManager.dial(distributors));
    if (this.#fatalError) throw this.#fatalError;

    this.#logStarted(distributors.map(formatAddress));
    events.emit('node:started', { name: this.name });
  }

  async #stop(timeout: number): Promise<void> {
    const deadline = performance.now() + timeout;
    const hadStarted = this.#hasJoined && !this.#fatalError;
    registry.listeners.delete(this.#onJobDefined);
    if (hadStarted) this.#log.info({ running: this.#parts.runner.running }, 'node stopping');

    await finishJobs(this.#parts, timeout, deadline);
    // The hooks run while the node leaves, so that neither a slow hook nor a silent storage takes the other's time.
    const hooksEnded = runStopHooks(this.#parts, this.#options, deadline);
    // A node that awaits a migration has joined nothing, and no exchange of its would be answered.
    const hasLeft = this.#awaitsMigration || (await leave(this.#parts, deadline));
    if (hadStarted && !hasLeft)
      this.#log.warn(
        'storage or a distributor did not answer in time; what this node held runs again once it is missed',
      );
    if (!(await hooksEnded) && hadStarted) this.#log.warn('an onNodeStop hook did not end within the shutdown timeout');
    await closeParts(this.#parts);

    if (hadStarted) {
      this.#log.info('node stopped');
      this.#options.events.emit('node:stopped', { name: this.name });
    }
    this.#resolveStopped(this.#fatalError);
  }

  #handleSignal(signal: Signal): void {
    if (signal.type !== 'mail' && signal.type !== 'wake') return;
    const { buffers, links, runner } = this.#parts;
    const buffer = buffers[signal.shard]!;
    if (signal.type === 'mail') links.forwardMail(buffer, signal.to);
    // A wake-up may mean that a running job was cancelled, so a node with any must look even if it has no free slot.
    else if (runner.hasRuns(buffer)) buffer.requestExchange();
    else buffer.requestClaim();
  }

  /** A node that never had a link stops. Any other keeps trying, since one app of several may have a new secret. */
  #handleRefusal(error: Error): void {
    if (this.#parts.links.everLinked || this.#stopping) return;
    this.#fatalError = error;
    void this.stop();
  }

  /** Tells storage and the distributors which jobs this node can run. */
  #announceProfile(): void {
    if (this.#stopping) return;
    this.#parts.exchanger.join();
    this.#parts.links.sayHello();
    this.#warnOfBatchSizes();
  }

  #warnOfBatchSizes(): void {
    const { config, definitions } = this.#options;
    for (const definition of definitions.all()) {
      const warning = batchSizeWarning(definition, config.concurrency);
      if (!warning || this.#loggedWarnings.has(warning)) continue;
      this.#loggedWarnings.add(warning);
      this.#log.warn(warning);
    }
  }

  #profile(): NodeProfile {
    const { config, alias, definitions } = this.#options;
    return {
      id: this.#id,
      name: this.name,
      alias,
      jobs: definitions.all().map(({ name, limits }) => ({ name, limits })),
      queues: config.queues,
      minPriority: config.minPriority,
      maxPriority: config.maxPriority,
      concurrency: config.concurrency,
      lease: config.lease,
      retryJobsAtStart: config.retryJobsAtStart,
      address: this.address,
      host: hostname(),
      pid: process.pid,
      startedAt: this.#startedAt,
    };
  }

  #logStarted(distributors: string[]): void {
    const { config, ownsProcess, definitions } = this.#options;
    const { mode, links } = this.#parts;
    const fields = {
      storage: mode.shared ? 'shared' : 'memory',
      namespace: mode.shared ? config.namespace : undefined,
      jobs: definitions.all().length,
      concurrency: config.concurrency,
      queues: config.queues,
      listen: this.address,
      distributors,
    };
    this.#log.info(fields, 'node started');
    if (ownsProcess && fields.jobs === 0)
      this.#log.warn('no job is defined; load some with --import, or leave out --no-jobs');
    // A node on shared storage finds its jobs there, so only the others are idle without an app.
    if (!mode.shared && ownsProcess && distributors.length > 0 && !links.everLinked)
      this.#log.info(`no app answers at ${distributors.join(' or ')} yet; waiting for one`);
  }
}

/** The distributors to dial. By default that is the app's own host and port, unless the node listens to be dialled. */
function distributorsOf({ distributors, listen, host, port = DEFAULT_PORT }: Config): Address[] {
  if (distributors) return distributors;
  if (listen || !port) return [];
  return [{ host: isWildcard(host) ? '127.0.0.1' : host, port }];
}

/** The address that others can dial, for one that the node listens on. */
function advertisedAddress({ host, port }: Address): string {
  return formatAddress({ host: isWildcard(host) ? hostname() : host, port });
}
