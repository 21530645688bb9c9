// What runs behind one `JobReactor`: a distributor, started on first use, and any nodes. Jobs do not pass through here.
import { isDeepStrictEqual } from 'node:util';
import {
  checkSettings,
  type Clock,
  type Config,
  DISTRIBUTOR_SETTINGS,
  inCleanContext,
  invalid,
  JobReactorError,
  type Logger,
  resolveSettings,
  type Settings,
  settingsFromEnvironment,
  settingsWarnings,
  systemClock,
  within,
} from '../../core/index.ts';
import { Distributor, type UnsentJob } from '../../distributor/index.ts';
import { type DefinitionSet, Node, refuseClashes, registry, strayChains } from '../../node/index.ts';
import type { LinkManager } from '../../wire/index.ts';
import { Enqueuer } from '../enqueue/enqueuer.ts';
import { enqueueFromJob } from '../enqueue/from-job.ts';
import { abortOnAny } from './abort-on-any.ts';
import { loadJobDirectory } from './job-directory.ts';
import { LocalLinks } from './local-links.ts';
import { createLogger } from './logger.ts';
import { runStartHooks } from './start-hooks.ts';
import type { ReactorState } from './state.ts';

/** Cuts a runtime off from the world, for the test kit: it reads no `JR_*` variable and no default job directory. */
export interface Sandbox {
  clock: Clock;
  aroundNodeStart(start: () => Promise<Node>): Promise<Node>;
  /** What to use in place of the settings that the app has configured. */
  adaptSettings(configured: Settings): Settings;
  /** Stands in for `resolveSettings`. */
  resolveSettings(...layers: Settings[]): Config;
}

/** For a node that has its process to itself, as under `jr-node`. */
export interface StandaloneOptions {
  alias?: string;
  /** The node waits for a storage that is away until this aborts, and not just for `enqueueTimeout`. */
  signal: AbortSignal;
}

export class Runtime {
  readonly #state: ReactorState;
  readonly #sandbox: Sandbox | undefined;
  readonly #clock: Clock;
  readonly #localLinks = new LocalLinks();
  readonly #loggersByLevel = new Map<string, Logger>();
  /** Every node that is starting or running. */
  readonly #nodes = new Set<Promise<Node>>();
  readonly #runningNodes = new Set<Node>();
  #running: { distributor: Distributor; enqueuer: Enqueuer } | undefined;
  /**
   * What `startDistributor` was last given. An enqueue after a failed start, or a stop, must not fall back to memory.
   */
  #distributorOverrides: Settings = {};
  /** Aborted by `stop`, to end the nodes that are still starting. */
  #stopRequest = new AbortController();
  #stopping: Promise<UnsentJob[]> | undefined;
  #stopCount = 0;

  constructor(state: ReactorState, sandbox?: Sandbox) {
    this.#state = state;
    this.#sandbox = sandbox;
    this.#clock = sandbox?.clock ?? systemClock;
  }

  /** Unlike `distributor()`, this starts none. */
  get runningDistributor(): Distributor | undefined {
    return this.#running?.distributor;
  }

  get stopCount(): number {
    return this.#stopCount;
  }

  /** No job, report or feedback is on its way. Jobs may be running. */
  get idle(): boolean {
    return (this.runningDistributor?.idle ?? true) && [...this.#runningNodes].every((node) => node.idle);
  }

  /** What a distributor or node would get if it started now. */
  config(overrides: Settings = {}): Config {
    const layers = this.#settingLayers(overrides);
    return this.#sandbox ? this.#sandbox.resolveSettings(...layers) : resolveSettings(...layers);
  }

  /** The config of the running distributor, or else the one that it would start with. */
  activeConfig(): Config {
    return this.runningDistributor?.config ?? this.config();
  }

  configure(settings: Settings): void {
    checkSettings(settings);
    this.#refuseChangeWhileRunning(settings);
    // `undefined` counts as absent, so `secret: process.env.UNSET` cannot take away a secret.
    const given = Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));
    this.#state.settings = { ...this.#state.settings, ...given };
    this.#distributorOverrides = { ...this.#distributorOverrides, ...given };
  }

  /** Undoes every `configure` and `startDistributor` so far, and puts `settings` in their place. */
  replaceSettings(settings: Settings): void {
    this.#state.settings = settings;
    this.#distributorOverrides = {};
  }

  logger({ logger, logLevel }: Config = this.activeConfig()): Logger {
    if (logger) return logger;
    if (!this.#loggersByLevel.has(logLevel)) this.#loggersByLevel.set(logLevel, createLogger(logLevel));
    return this.#loggersByLevel.get(logLevel)!;
  }

  /** Starts the distributor if it is not running. */
  distributor(): Distributor {
    return (this.#running ?? this.#startDistributor(this.#distributorOverrides)).distributor;
  }

  /** Starts the distributor if it is not running. */
  enqueuer(): Enqueuer {
    return (this.#running ?? this.#startDistributor(this.#distributorOverrides)).enqueuer;
  }

  /** If one is running already, `overrides` must agree with its settings. */
  startDistributor(overrides: Settings): Distributor {
    this.#refuseChangeWhileRunning(overrides);
    return (this.#running ?? this.#startDistributor(overrides)).distributor;
  }

  startNode(overrides: Settings, standalone?: StandaloneOptions): Promise<Node> {
    const start = (): Promise<Node> => this.#startNode(overrides, standalone);
    const starting = inCleanContext(() => this.#sandbox?.aroundNodeStart(start) ?? start());
    const forget = (): void => void this.#nodes.delete(starting);
    this.#nodes.add(starting);
    starting.then((node) => node.stopped).then(forget, forget);
    return starting;
  }

  /** Resolves with the jobs that the distributor still held. The runtime can be used again afterwards. */
  stop(): Promise<UnsentJob[]> {
    this.#stopping ??= this.#stop();
    return this.#stopping;
  }

  /** Later layers win. */
  #settingLayers(overrides: Settings): Settings[] {
    const configured = this.#state.settings;
    if (this.#sandbox) return [this.#sandbox.adaptSettings(configured), overrides];
    return [settingsFromEnvironment(process.env), configured, overrides];
  }

  #refuseChangeWhileRunning(settings: Settings): void {
    const running = this.runningDistributor?.config;
    if (!running) return;
    const wanted = this.config(settings);
    for (const name of DISTRIBUTOR_SETTINGS) {
      // A storage may be a live object, and the other settings are data.
      const isSame = name === 'storage' ? Object.is : isDeepStrictEqual;
      if (settings[name] === undefined || isSame(wanted[name], running[name])) continue;
      const problem = 'the distributor is running with another value; set it before the first enqueue, or after stop()';
      throw invalid(name, problem);
    }
  }

  #startDistributor(overrides: Settings): { distributor: Distributor; enqueuer: Enqueuer } {
    const config = this.config(overrides);
    this.#distributorOverrides = overrides;
    if (registry.deferred && config.storage === 'memory') {
      const message =
        "a deferred job reaches its node's storage through JR only if that is a Redis URL; use ctx.enqueue";
      throw new JobReactorError('UNSUPPORTED', message);
    }
    if (config.storage === registry.nodeRedis?.url) config.redis ??= registry.nodeRedis.settings;
    const { events, enqueueMiddleware: middleware } = this.#state;
    const services = { clock: this.#clock, log: this.logger(config), events };
    const distributor = new Distributor({
      ...services,
      config,
      sealed: !!this.#sandbox,
      hasLocalNode: () => this.#nodes.size > 0,
      linkManagerReady: (links) => this.#localLinks.addDistributor(links),
    });
    // The calls that await this start reject with its error. The next call starts another distributor.
    distributor.started.catch(() => {
      if (this.runningDistributor === distributor) this.#forgetDistributor();
    });
    this.#running = { distributor, enqueuer: new Enqueuer({ ...services, distributor, middleware }) };
    return this.#running;
  }

  #forgetDistributor(): void {
    this.#running = undefined;
    this.#localLinks.removeDistributor();
  }

  async #startNode(overrides: Settings, standalone: StandaloneOptions | undefined): Promise<Node> {
    const { events, definitions, enqueueMiddleware, performMiddleware } = this.#state;
    const config = this.config(overrides);
    const log = this.logger(config);
    const stopSignals = standalone ? [this.#stopRequest.signal, standalone.signal] : [this.#stopRequest.signal];
    const directory = await loadJobDirectory({
      named: config.jobDirectory,
      useDefault: !this.#sandbox,
      requireJobs: !!standalone,
    });
    definitions.refuseClashes();
    refuseClashes();
    warnOfLikelyMistakes(log, definitions, Object.assign({}, ...this.#settingLayers(overrides)) as Settings);
    const hooks = await runStartHooks(log, stopSignals, config.shutdownTimeout);

    // A node that names its distributors works only for those. But a standalone one also serves its job files' `JR`.
    const servesOurDistributor = !this.#sandbox && (!config.distributors || !!standalone);
    const giveUp = abortOnAny(stopSignals, standalone ? undefined : config.enqueueTimeout);
    let nodeLinks: LinkManager | undefined;
    try {
      const node = await Node.start({
        config,
        log,
        directory,
        clock: this.#clock,
        events,
        definitions,
        hooks,
        middleware: performMiddleware,
        enqueue: enqueueFromJob({ clock: this.#clock, events, middleware: enqueueMiddleware }),
        alias: standalone?.alias,
        ownsProcess: !!standalone,
        signal: giveUp.signal,
        sealed: !!this.#sandbox,
        linkManagerReady: (links) => {
          nodeLinks = links;
          if (servesOurDistributor) this.#localLinks.addNode(links);
        },
      });
      this.#runningNodes.add(node);
      void node.stopped.then(() => {
        this.#runningNodes.delete(node);
        this.#localLinks.removeNode(nodeLinks);
      });
      return node;
    } catch (error) {
      this.#localLinks.removeNode(nodeLinks);
      await within(config.shutdownTimeout, hooks.stop());
      throw error;
    } finally {
      giveUp.release();
    }
  }

  /** Nodes stop first, so that the distributor can pass on the jobs that they hand back. */
  async #stop(): Promise<UnsentJob[]> {
    this.#stopRequest.abort();
    this.#stopRequest = new AbortController();
    await Promise.allSettled(Array.from(this.#nodes, async (starting) => (await starting).stop()));
    const unsent = (await this.runningDistributor?.stop()) ?? [];
    this.#forgetDistributor();
    this.#stopping = undefined;
    this.#stopCount++;
    return unsent;
  }
}

/** Jobs are defined before there is a logger, so what is suspect about them is logged when a node starts. */
function warnOfLikelyMistakes(log: Logger, definitions: DefinitionSet, settings: Settings): void {
  const aboutJobOptions = definitions.all().map(({ optionsWarning }) => optionsWarning);
  for (const warning of [...strayChains(definitions), ...settingsWarnings(settings), ...aboutJobOptions]) {
    if (warning) log.warn(warning);
  }
}
