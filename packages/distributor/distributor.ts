// What the app calls. A distributor takes jobs and commands from the moment that it is made, while it opens its storage
// and its port in the background. The work itself is done by the parts that `components.ts` builds.
import {
  type Address,
  type Clock,
  type Config,
  DEFAULT_PORT,
  type Events,
  type JobCopy,
  inCleanContext,
  JobReactorError,
  type Logger,
  randomId,
  realTime,
  type Receipt,
  within,
} from '../core/index.ts';
import { type Connection, type JobCommand, openStorage, type SendCommand, type Store } from '../storage/index.ts';
import { checkMayListen, type LinkManager } from '../wire/index.ts';
import { type Components, createComponents } from './components.ts';
import { PendingEnqueue } from './enqueue/pending-enqueue.ts';
import { type Feedback, FeedbackRegistry } from './feedback/feedback-registry.ts';
import { JobWatcher } from './feedback/job-watcher.ts';
import { closeComponents, passOnJobs, reportUnsent } from './shutdown.ts';
import type { ConnectedNode, DistributorEvents, UnsentJob } from './types.ts';

/** How long `stop` waits for the check of job names, which may read storage. */
const SPELLING_CHECK_TIMEOUT = 250;

export interface DistributorOptions {
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<DistributorEvents>;
  /** Called before any port opens, so that nodes in this process can be joined to the distributor first. */
  linkManagerReady?(linkManager: LinkManager): void;
  /** For the test kit: the distributor dials no node, and does not warn that one is missing. */
  sealed?: boolean;
  /** Whether a node is starting or running in this process. */
  hasLocalNode?: () => boolean;
}

export class Distributor {
  readonly id = randomId();
  readonly config: Config;
  readonly feedbacks: FeedbackRegistry;
  /** Jobs may be submitted before this resolves. If it rejects, so do they, and the distributor is stopped. */
  readonly started: Promise<void>;

  readonly #options: DistributorOptions;
  readonly #watcher: JobWatcher;
  /** Ends the wait for a storage that is away. */
  readonly #storageWait = new AbortController();
  /** Built as soon as storage is open, which is before the start has ended. */
  #components: Components | undefined;
  /** What was submitted during the start. Undefined once the start has succeeded. */
  #earlyEnqueues: PendingEnqueue[] | undefined = [];
  #stopping: Promise<UnsentJob[]> | undefined;

  constructor(options: DistributorOptions) {
    this.#options = options;
    this.config = options.config;
    this.feedbacks = new FeedbackRegistry(options.log);
    this.#watcher = new JobWatcher({
      distributorId: this.id,
      feedbacks: this.feedbacks,
      command: (command) => this.command(command),
    });
    this.started = inCleanContext(() => this.#start()).catch(async (error: unknown) => {
      this.#stopping ??= Promise.resolve([]);
      await this.#close(() => error as Error);
      throw error;
    });
  }

  /** Where it listens for nodes, if it does. */
  get address(): Address | undefined {
    return this.#components?.discovery.address;
  }

  get nodes(): ConnectedNode[] {
    return this.#components?.fleet.connectedNodes ?? [];
  }

  /** No job or notice is on its way. */
  get idle(): boolean {
    if (!this.#components || this.#hasBufferedJobs) return false;
    const { router, storageSender } = this.#components;
    return router.idle && (storageSender?.idle ?? true);
  }

  /**
   * Resolves once the job is stored, or held by this app. `flow` is the whole flow that `job` is in. `awaitsOutcome`
   * says that the caller has no use for the receipt before the job has ended.
   */
  submit(job: JobCopy, flow?: JobCopy[], awaitsOutcome = false): Promise<Receipt> {
    return new Promise((resolve, reject) => {
      if (this.#stopping) throw new JobReactorError('STOPPED', 'the distributor is stopping, and takes no more jobs');
      const enqueue = new PendingEnqueue(job, flow, resolve, reject, awaitsOutcome);
      if (this.#earlyEnqueues) this.#earlyEnqueues.push(enqueue);
      else this.#add(enqueue);
    });
  }

  /** Applies the command wherever its job is. False if it changed nothing, or if there is no such job. */
  async command(command: JobCommand | SendCommand): Promise<boolean> {
    await this.started;
    return this.#components!.directory.command(command);
  }

  /** Awaits a job that any app may have enqueued. */
  watch(id: string, feedback: Feedback): void {
    this.#watcher.watch(id, feedback);
  }

  /** Every place where a job can be, for a monitor. */
  async stores(): Promise<Store[]> {
    await this.started;
    const { linkServer, directory } = this.#components!;
    await linkServer.localNodesLinked;
    directory.checkOpen();
    return directory.all();
  }

  /** Passes on the jobs that the app holds, and resolves with those that it could not. */
  stop(): Promise<UnsentJob[]> {
    this.#stopping ??= this.#stop();
    return this.#stopping;
  }

  get #hasBufferedJobs(): boolean {
    return this.#earlyEnqueues ? this.#earlyEnqueues.length > 0 : !this.#components!.buffer.empty;
  }

  #add(enqueue: PendingEnqueue): void {
    const { warnings, declarations, buffer } = this.#components!;
    const { job, related } = enqueue;
    if (related) for (const { spec } of related) warnings.note(spec);
    else warnings.note(job.spec);
    if (job.spec.declared !== undefined && this.config.storage === 'memory') declarations.add(enqueue);
    else buffer.add(enqueue);
  }

  async #start(): Promise<void> {
    const { config, clock, log, events, sealed = false, hasLocalNode = () => false } = this.#options;
    if (config.port !== false) checkMayListen({ host: config.host, port: config.port ?? DEFAULT_PORT }, config);
    const connection = await this.#openStorage();
    this.#components = createComponents({
      distributorId: this.id,
      config,
      clock,
      log,
      events,
      sealed,
      hasLocalNode,
      connection,
      feedbacks: this.feedbacks,
      watcher: this.#watcher,
      submit: (job) => this.submit(job),
    });
    const { linkServer, discovery, storageSender, lostJobs } = this.#components;
    this.#options.linkManagerReady?.(linkServer.linkManager);
    await connection?.subscribe((signal) => {
      // This signal also comes after a reconnect, and as nodes join a storage that has forgotten them.
      if (signal.type === 'nodes') lostJobs.suspectLoss();
      if (signal.type === 'nodes') void discovery.dial();
      else if (signal.type === 'mail' && signal.to === this.id) void storageSender!.fetchNotices(signal.shard);
    });
    await discovery.start();
    for (const enqueue of this.#earlyEnqueues!) this.#add(enqueue);
    this.#earlyEnqueues = undefined;
  }

  /** Undefined if the app has no storage of its own. */
  async #openStorage(): Promise<Connection | undefined> {
    const { config, log } = this.#options;
    if (config.storage === 'memory') return undefined;
    const cancelTimeout = realTime.after(config.enqueueTimeout, () => this.#storageWait.abort());
    try {
      return await openStorage(config, log, this.#storageWait.signal);
    } finally {
      cancelTimeout();
    }
  }

  async #stop(): Promise<UnsentJob[]> {
    const { config, log, sealed } = this.#options;
    this.#watcher.stopRechecking();
    if (!this.#hasBufferedJobs) this.#storageWait.abort();
    const [start] = await Promise.allSettled([this.started]);
    if (start.status === 'rejected') return [];

    const components = this.#components!;
    await passOnJobs(components, config.enqueueTimeout);
    if (!sealed) await within(SPELLING_CHECK_TIMEOUT, components.warnings.checkSpelling());
    const message = 'the distributor stopped before the job was known to be stored';
    const unsent = await this.#close(({ job }) => new JobReactorError('STOPPED', message, { id: job.id }));
    return reportUnsent(unsent, log);
  }

  /** Fails all who still wait for a receipt or an outcome. Returns the accepted jobs that reached no storage. */
  async #close(errorFor: (enqueue: PendingEnqueue) => Error): Promise<JobCopy[]> {
    for (const enqueue of this.#earlyEnqueues?.splice(0) ?? []) enqueue.fail(errorFor(enqueue));
    const unsent = await (this.#components ? closeComponents(this.#components, errorFor) : []);
    // A `JR.call` whose enqueue has just failed must first reject with that error, which says more than the one below.
    await Promise.resolve();
    this.feedbacks.forgetAll(() => new JobReactorError('STOPPED', 'the distributor stopped before the job ended'));
    return unsent;
  }
}
