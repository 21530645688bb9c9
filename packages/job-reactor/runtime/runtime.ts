import { resolve } from 'node:path';
import {
  type Clock,
  type Config,
  millisecondsWarning,
  buildJob,
  encodeArgs,
  type Emitter,
  JobReactorError,
  type Logger,
  type NewJob,
  type Receipt,
  resolveSettings,
  type Settings,
  settingsFromEnvironment,
  systemClock,
} from '../../core/index.ts';
import { Distributor, type UnsentJob } from '../../distributor/index.ts';
import {
  checkChildOptions,
  isDirectory,
  loadJobs,
  Node,
  type PerformMiddleware,
  registry,
  strayChains,
} from '../../node/index.ts';
import { LinkManager } from '../../wire/index.ts';
import { Enqueuer, toEnqueuedJob } from '../enqueue/enqueuer.ts';
import { createLogger } from './logger.ts';
import { checkMeta, type EnqueueMiddleware, throughMiddleware } from '../enqueue/middleware.ts';
import type { JobReactorEvents } from '../types.ts';

const JOB_DIRECTORY = 'reactor_jobs';

/** What a `JobReactor` keeps when its runtime is stopped, or swapped by the test kit. */
export interface ReactorState {
  settings: Settings;
  events: Emitter<JobReactorEvents>;
  enqueue: EnqueueMiddleware[];
  perform: PerformMiddleware[];
}

/** For the test kit: its clock, and settings that win over all others. */
export interface Sandbox {
  clock: Clock;
  settings: Settings;
}

/** For `jr-node`. */
export interface WorkerOptions {
  alias?: string;
  /** Until this aborts, it waits for a storage that is away. */
  signal: AbortSignal;
}

/** The distributor and the nodes of one `JobReactor`, started on demand and joined to each other. */
export class Runtime {
  /** How often it has been stopped. */
  stops = 0;
  /** Those of `startDistributor`. An enqueue after a failed start, or after a stop, must not fall back to memory. */
  lastOverrides: Settings = {};
  readonly #state: ReactorState;
  readonly #sandbox: Sandbox | undefined;
  readonly #clock: Clock;
  readonly #nodes = new Set<Promise<Node>>();
  /** Those of its nodes that name no distributor, and so work for the one in this process too. */
  readonly #joinable = new Set<LinkManager>();
  readonly #loggers = new Map<string, Logger>();
  #switchboard: LinkManager | undefined;
  #enqueuer: Enqueuer | undefined;
  #giveUp = new AbortController();
  #stopping: Promise<UnsentJob[]> | undefined;

  constructor(state: ReactorState, sandbox?: Sandbox) {
    this.#state = state;
    this.#sandbox = sandbox;
    this.#clock = sandbox?.clock ?? systemClock;
  }

  /** The distributor, if it has been started. */
  get distributor(): Distributor | undefined {
    return this.#enqueuer?.distributor;
  }

  config(overrides: Settings = {}): Config {
    const sandbox = this.#sandbox;
    return resolveSettings(
      sandbox ? {} : settingsFromEnvironment(process.env),
      this.#state.settings,
      overrides,
      sandbox?.settings ?? {},
    );
  }

  logFor({ logger, logLevel }: Config = this.distributor?.config ?? this.config()): Logger {
    if (logger) return logger;
    if (!this.#loggers.has(logLevel)) this.#loggers.set(logLevel, createLogger(logLevel));
    return this.#loggers.get(logLevel)!;
  }

  /** Starts the distributor if need be. */
  enqueuer(overrides?: Settings): Enqueuer {
    if (this.#enqueuer) return this.#enqueuer;
    const config = this.config(overrides ?? this.lastOverrides);
    this.lastOverrides = overrides ?? this.lastOverrides;
    return (this.#enqueuer = this.#startDistributor(config));
  }

  startNode(overrides: Settings, worker?: WorkerOptions): Promise<Node> {
    const starting = this.#startNode(overrides, worker);
    const forget = (): boolean => this.#nodes.delete(starting);
    this.#nodes.add(starting);
    starting.then((node) => node.stopped).then(forget, forget);
    return starting;
  }

  /** Nodes first, so that what they hand back can be passed on. */
  stop(): Promise<UnsentJob[]> {
    const stop = async (): Promise<UnsentJob[]> => {
      this.#giveUp.abort();
      this.#giveUp = new AbortController();
      await Promise.allSettled(Array.from(this.#nodes, async (starting) => (await starting).stop()));
      const unsent = (await this.distributor?.stop()) ?? [];
      this.#enqueuer = this.#switchboard = this.#stopping = undefined;
      this.stops++;
      return unsent;
    };
    return (this.#stopping ??= stop());
  }

  #startDistributor(config: Config): Enqueuer {
    if (registry.deferred && config.storage === 'memory') {
      const message =
        "a deferred job reaches its node's storage through JR only if that is a Redis URL; use ctx.enqueue";
      throw new JobReactorError('UNSUPPORTED', message);
    }
    const { events, enqueue: middleware } = this.#state;
    const common = { clock: this.#clock, log: this.logFor(config), events };
    const distributor = new Distributor({
      ...common,
      config,
      sealed: !!this.#sandbox,
      switchboardReady: (switchboard) => {
        this.#switchboard = switchboard;
        for (const node of this.#joinable) LinkManager.join(switchboard, node);
      },
    });
    // Those who wait on it hear why, and the next call tries afresh.
    distributor.started.catch(() => {
      if (this.distributor === distributor) this.#enqueuer = this.#switchboard = undefined;
    });
    return new Enqueuer({ ...common, distributor, middleware });
  }

  async #startNode(overrides: Settings, worker: WorkerOptions | undefined): Promise<Node> {
    const config = this.config(overrides);
    const log = this.logFor(config);
    const stopped = this.#giveUp.signal;
    const directory = await loadDirectory(config, !this.#sandbox && !bundlesItsJobs(), !!worker);
    const given = {
      ...(!this.#sandbox && settingsFromEnvironment(process.env)),
      ...this.#state.settings,
      ...overrides,
    };
    const doubts = [millisecondsWarning(given), ...Array.from(registry.jobs.values(), ({ doubt }) => doubt)];
    for (const warning of [...strayChains(), ...doubts]) if (warning) log.warn(warning);

    // Not `AbortSignal.any`, whose timeout can be collected before it fires on Node 20.
    const giveUp = new AbortController();
    const abort = (): void => giveUp.abort();
    const cancel = worker ? undefined : systemClock.after(config.enqueueTimeout, abort);
    const signals = worker ? [stopped, worker.signal] : [stopped];
    for (const signal of signals) signal.addEventListener('abort', abort);
    let joined: LinkManager | undefined;
    try {
      if (signals.some(({ aborted }) => aborted))
        throw new JobReactorError('STOPPED', 'the node was stopped while it started');
      const node = await Node.start({
        config,
        log,
        directory,
        clock: this.#clock,
        events: this.#state.events,
        middleware: this.#state.perform,
        enqueue: (...call) => this.#enqueueFromJob(...call),
        alias: worker?.alias,
        ownsProcess: !!worker,
        signal: giveUp.signal,
        sealed: !!this.#sandbox,
        switchboardReady: (switchboard) => {
          if (this.#sandbox || (config.distributors && !worker)) return;
          this.#joinable.add((joined = switchboard));
          if (this.#switchboard) LinkManager.join(this.#switchboard, switchboard);
        },
      });
      void node.stopped.then(() => this.#joinable.delete(joined!));
      return node;
    } catch (error) {
      this.#joinable.delete(joined!);
      throw error;
    } finally {
      cancel?.();
      for (const signal of signals) signal.removeEventListener('abort', abort);
    }
  }

  async #enqueueFromJob(
    name: string,
    args: unknown,
    options: unknown,
    config: Config,
    store: (job: NewJob) => Promise<Receipt>,
  ): Promise<Receipt> {
    const { events, enqueue: middleware } = this.#state;
    const submit = async (payload: string, given: unknown, meta?: Record<string, string>): Promise<Receipt> => {
      const job = buildJob(name, payload, checkChildOptions(given), meta ? { meta } : {}, config, this.#clock.now());
      const receipt = await store(job);
      events.emit('job:enqueued', { ...receipt, name, queue: job.spec.queue });
      return receipt;
    };
    const payload = encodeArgs(args, config);
    if (middleware.length === 0) return submit(payload, options);
    const job = toEnqueuedJob(name, payload, options);
    return throughMiddleware(middleware, job, () =>
      submit(encodeArgs(job.args, config), job.options, checkMeta(job.meta)),
    );
  }
}

/** A bundle that has imported its jobs would define each twice if it also loaded the sources that lie beside it. */
function bundlesItsJobs(): boolean {
  return registry.jobs.size > 0 && !/\/job-reactor\/runtime\/runtime\.[jt]s$/.test(import.meta.url ?? '');
}

/** Returns the directory, if there is one. */
async function loadDirectory(
  { jobDirectory }: Config,
  useDefault: boolean,
  needsJobs: boolean,
): Promise<string | undefined> {
  if (jobDirectory === undefined && !useDefault) return undefined;
  const directory = resolve(jobDirectory ?? JOB_DIRECTORY);
  const exists = isDirectory(directory);
  if (exists) await loadJobs(directory);
  const wayOut = 'start in the folder of your app, or name the directory with --jobs or jobDirectory';
  if (!exists && (jobDirectory !== undefined || (needsJobs && registry.jobs.size === 0)))
    throw new JobReactorError('JOB_FILE', `there is no job directory ${directory}; ${wayOut}`);
  if (needsJobs && registry.jobs.size === 0)
    throw new JobReactorError(
      'JOB_FILE',
      `no file in ${directory} defines a job; add one that calls job(name, handler)`,
    );
  return exists ? directory : undefined;
}
