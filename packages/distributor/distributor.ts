import { hostname } from 'node:os';
import {
  Abilities,
  address as checkAddress,
  type Address,
  type Clock,
  type Config,
  type JobCopy,
  decodeOrUndefined,
  DEFAULT_PORT,
  type Events,
  formatAddress,
  formatDuration,
  hasCode,
  JobReactorError,
  type Logger,
  newId,
  type NodeProfile,
  randomId,
  realTime,
  type Receipt,
  show,
  within,
} from '../core/index.ts';
import { type Connection, type JobCommand, openStorage, type Store } from '../storage/index.ts';
import { checkMayListen, Switchboard } from '../wire/index.ts';
import { Components } from './components.ts';
import { type Feedback, FeedbackRegistry } from './feedback/feedback-registry.ts';
import { PendingEnqueue } from './enqueue/pending-enqueue.ts';
import { EnqueueBuffer } from './enqueue/enqueue-buffer.ts';
import { findOnNodes } from './memory/schedule-declarations.ts';
import type { ConnectedNode, DistributorEvents, UnsentJob } from './types.ts';
import { type KnownNode, MissingNodeWarnings } from './fleet/missing-node-warnings.ts';

/** Nodes dial about twice a second, so all that are up have linked by then. */
const LINKING_TIME = 1000;
/** By then, the app that keeps a lost node's job has sent it elsewhere. */
const RECOVERY_TIME = 5000;

export interface DistributorOptions {
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<DistributorEvents>;
  /** Called before any port opens, so that nodes in this process can be joined to it first. */
  switchboardReady?(switchboard: Switchboard): void;
  /** For the test kit: it looks for no node, and does not miss one. */
  sealed?: boolean;
}

/** A distributor's life: it opens its storage and its port, takes jobs, and passes on what it holds when it stops. */
export class Distributor {
  readonly id = randomId();
  readonly config: Config;
  readonly feedbacks: FeedbackRegistry;
  /** Jobs may be submitted before this. If it rejects, so do they, and the distributor is stopped. */
  readonly started: Promise<void>;
  address: Address | undefined;

  readonly #options: DistributorOptions;
  readonly #buffer: EnqueueBuffer;
  readonly #warnings: MissingNodeWarnings;
  readonly #giveUp = new AbortController();
  #components: Components | undefined;
  #switchboard: Switchboard | undefined;
  #linkedBy = 0;
  #declaring: Promise<void> | undefined;
  #stopping: Promise<UnsentJob[]> | undefined;

  constructor(options: DistributorOptions) {
    this.#options = options;
    this.config = options.config;
    this.feedbacks = new FeedbackRegistry(options.log);
    this.#buffer = new EnqueueBuffer(this.config.enqueueTimeout, (enqueue, sent) => this.#late(enqueue, sent));
    this.#warnings = new MissingNodeWarnings(options.log, () => this.#knownNodes());
    this.started = this.#start().catch(async (error: unknown) => {
      await this.#close(() => error as Error);
      throw error;
    });
  }

  /** No job or notice is on its way. */
  get idle(): boolean {
    return this.#buffer.empty && !!this.#components?.router.idle && (this.#components.storageSender?.idle ?? true);
  }

  get nodes(): ConnectedNode[] {
    const links = [...(this.#components?.fleet.links ?? [])].filter(({ session }) => session.connected);
    return links.map(({ abilities: { profile }, free, shared }) => {
      const { name, host, pid, concurrency, queues, jobs } = profile;
      return {
        name,
        host,
        pid,
        concurrency,
        free,
        queues,
        jobs: jobs.map((job) => job.name),
        storage: shared ? 'shared' : 'memory',
      };
    });
  }

  /** `family` is the whole flow that `job` is in. */
  submit(job: JobCopy, related?: JobCopy[], patient = false): Promise<Receipt> {
    return new Promise((resolve, reject) => {
      if (this.#stopping) throw new JobReactorError('STOPPED', 'the distributor is stopping, and takes no more jobs');
      if (related) for (const { spec } of related) this.#warnings.note(spec);
      else this.#warnings.note(job.spec);
      const enqueue = new PendingEnqueue(job, related, resolve, reject);
      enqueue.patient = patient;
      if (job.spec.declared !== undefined && this.config.storage === 'memory') this.#declare(enqueue);
      else this.#buffer.add(enqueue);
    });
  }

  async command(command: JobCommand): Promise<boolean> {
    await this.started;
    return this.#components!.stores.command(command);
  }

  /** Awaits a job that may have been enqueued anywhere. */
  watch(id: string, feedback: Feedback): void {
    const ticket = newId();
    this.feedbacks.expect(ticket, { ...feedback, borrowed: id });
    const message = `there is no job ${show(id)}; if it has ended, removeDoneJobs may have removed it, which the option keep prevents`;
    this.#watch(ticket, id, () => new JobReactorError('UNKNOWN_JOB', message, { id }));
  }

  async stores(): Promise<Store[]> {
    await this.started;
    await this.#components!.linkServer.localNodesLinked;
    if (this.#components!.stores.closed) throw new JobReactorError('STOPPED', 'the distributor has stopped');
    return this.#components!.stores.all();
  }

  stop(): Promise<UnsentJob[]> {
    return (this.#stopping ??= this.#stop());
  }

  async #start(): Promise<void> {
    const { config, log, sealed } = this.#options;
    if (config.port !== false) checkMayListen({ host: config.host, port: config.port ?? DEFAULT_PORT }, config);
    const cancel = realTime.after(config.enqueueTimeout, () => this.#giveUp.abort());
    const opening = config.storage === 'memory' ? undefined : openStorage(config, log, this.#giveUp.signal);
    const connection = await Promise.resolve(opening).finally(cancel);
    const { switchboard, components } = this.#assemble(connection);
    this.#options.switchboardReady?.(switchboard);
    await connection?.subscribe((signal) => {
      if (signal.type === 'nodes' && !sealed) void this.#discover();
      else if (signal.type === 'mail' && signal.to === this.id)
        void components.storageSender!.fetchNotices(signal.shard);
    });
    await this.#listen(switchboard);
    if (this.address || config.nodes.length > 0) this.#linkedBy = realTime.now() + LINKING_TIME;
    if (!sealed) void this.#discover();
    this.#buffer.open(components.router);
  }

  #assemble(connection: Connection | undefined): { switchboard: Switchboard; components: Components } {
    const { config, log, sealed } = this.#options;
    const components = (this.#components = new Components({
      ...this.#options,
      id: this.id,
      buffer: this.#buffer,
      connection,
      heard: (notice) => this.feedbacks.hear(notice),
      submit: (job) => this.submit(job),
      expectsNodes: () => !connection && realTime.now() < this.#linkedBy,
      lostMemory: () => this.#watchAgain(),
    }));
    const switchboard = (this.#switchboard = new Switchboard({
      identity: { role: 'distributor', id: this.id, name: `${hostname()}-${process.pid}` },
      security: config,
      log,
      admit: (peer) => components.linkServer.admit(peer),
      opened: (session) => components.linkServer.opened(session),
      tick: () => {
        components.tick(this.feedbacks.size > 0);
        // Jobs with keys may be waiting out the linking time.
        if (!this.#buffer.empty) this.#buffer.requestFlush();
        if (!sealed && realTime.now() > this.#linkedBy) void this.#warnings.check(this.#advice());
      },
    }));
    return { switchboard, components };
  }

  async #listen(switchboard: Switchboard): Promise<void> {
    const { host, port, storage, nodes } = this.config;
    if (port === false) return;
    try {
      this.address = await switchboard.listen({ host, port: port ?? DEFAULT_PORT });
    } catch (error) {
      // One of an app's several processes got there first, and this one has other ways to its nodes.
      const taken = hasCode(error, 'LISTEN_FAILED') && (error.cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
      if (!taken || port !== undefined || (storage === 'memory' && nodes.length === 0)) throw error;
      this.#options.log.debug(`port ${DEFAULT_PORT} is taken; carrying on without listening`);
    }
  }

  /** Dials the nodes in the settings, and those that say in storage where they listen. */
  async #discover(): Promise<void> {
    const stored = await this.#storedProfiles().catch(() => undefined);
    const found = stored?.flatMap(({ address }) => (address === undefined ? [] : tryAddress(address)));
    await this.#switchboard!.dial([...this.config.nodes, ...(found ?? [])]);
  }

  async #storedProfiles(): Promise<NodeProfile[]> {
    const overview = await this.#components!.storageSender?.connection.shards[0]!.overview();
    return overview?.nodes.map(({ profile }) => profile) ?? [];
  }

  async #knownNodes(): Promise<KnownNode[]> {
    const stored = await this.#storedProfiles();
    const { fleet, storageSender } = this.#components!;
    return [
      ...stored.map((profile) => ({ abilities: new Abilities(profile), foreign: false })),
      ...Array.from(fleet.links, ({ abilities, identity }) => ({
        abilities,
        foreign: !!storageSender && identity !== storageSender.connection.identity,
      })),
    ];
  }

  #advice(): string {
    const elsewhere =
      this.address && this.address.port !== DEFAULT_PORT ? ` --distributor ${formatAddress(this.address)}` : '';
    return this.config.storage === 'memory'
      ? `start one with "npx jr-node --name worker_1${elsewhere}", or the job is lost when this process ends`
      : 'start one with "npx jr-node --name worker_1 --storage URL", on the same storage and namespace';
  }

  /** Looks for the schedule first. Declarations keep their order, so that the last one counts. */
  #declare(enqueue: PendingEnqueue): void {
    const expectsNodes = (): boolean => realTime.now() < this.#linkedBy;
    const search = this.started.then(() =>
      findOnNodes(enqueue.job.id, this.#components!.fleet, expectsNodes, this.config.enqueueTimeout / 2),
    );
    this.#declaring = Promise.all([search, this.#declaring]).then(
      ([home]) => {
        enqueue.scheduleNodeId = home?.abilities.profile.id;
        this.#buffer.add(enqueue);
      },
      (error: unknown) => enqueue.fail(error as Error),
    );
  }

  #watch(ticket: string, id: string, missing: () => Error): void {
    this.command({ type: 'watch', id, watcher: { to: this.id, ticket, once: true } }).then(
      (found) => found || this.feedbacks.forget(ticket, missing()),
      (error: unknown) => this.feedbacks.forget(ticket, error),
    );
  }

  /** A job that another app enqueued dies with its memory node if that app has gone too. */
  #watchAgain(): void {
    const check = (): void => {
      for (const [ticket, id] of this.#stopping ? [] : this.feedbacks.borrowed)
        this.#watch(
          ticket,
          id,
          () => new JobReactorError('NODE_UNAVAILABLE', `the job ${show(id)} was lost with its node`, { id }),
        );
    };
    if (this.feedbacks.size > 0) setTimeout(check, RECOVERY_TIME).unref();
  }

  #late({ job: { id, spec } }: PendingEnqueue, sent: boolean): Error {
    const { enqueueTimeout, maxHeldJobs } = this.config;
    const full = !sent && this.#components!.backlog.size >= maxHeldJobs;
    const cause = full
      ? `the app already holds ${maxHeldJobs} jobs (maxHeldJobs), and no node has made room`
      : (this.#components!.storageSender?.connection.problem() ?? 'its node or storage does not answer');
    const outcome = sent
      ? 'It may still be stored, so enqueue it again with the id in this error'
      : 'It was not stored';
    const message = `enqueuing ${show(spec.name)} took over ${formatDuration(enqueueTimeout)}: ${cause}. ${outcome}`;
    return new JobReactorError('ENQUEUE_TIMEOUT', message, { id });
  }

  async #stop(): Promise<UnsentJob[]> {
    if (this.#declaring) await this.#declaring;
    if (this.#buffer.empty) this.#giveUp.abort();
    const [start] = await Promise.allSettled([this.started]);
    if (start.status === 'rejected') return [];
    const { backlog, router } = this.#components!;
    const { changed } = this.#buffer;
    const settled = (): boolean => this.#buffer.empty && router.idle;
    // A script that enqueues and stops at once has met no node yet.
    await within(
      this.#linkedBy - realTime.now(),
      changed.until(() => settled() && backlog.size === 0),
    );
    router.nodeRoute.stopping = true;
    router.changed();
    await within(this.config.enqueueTimeout, changed.until(settled));
    if (!this.#options.sealed) await within(250, this.#warnings.checkSpelling());

    const message = 'the distributor stopped before the job was known to be stored';
    const unsent = await this.#close(({ job }) => new JobReactorError('STOPPED', message, { id: job.id }));
    if (unsent.length > 0) {
      const jobs = [...new Set(unsent.map(({ spec }) => spec.name))].slice(0, 20);
      this.#options.log.warn(
        { jobs },
        `${unsent.length} held jobs reached no node, and end with this process; stop() returns them`,
      );
    }
    return unsent.map(({ id, spec, args }) => ({ id, name: spec.name, args: decodeOrUndefined(args) }));
  }

  async #close(reason: (enqueue: PendingEnqueue) => Error): Promise<JobCopy[]> {
    this.#stopping ??= Promise.resolve([]);
    const inFlight = this.#buffer.close(reason).flatMap(({ jobs }) => jobs);
    if (this.#switchboard) this.#switchboard.leaving = true;
    const held = (await this.#components?.close()) ?? [];
    this.#switchboard?.close();
    // After the rejections above, which say more.
    await Promise.resolve();
    this.feedbacks.forgetAll(() => new JobReactorError('STOPPED', 'the distributor stopped before the job ended'));
    return [...new Map([...inFlight, ...held].map((job) => [job.id, job])).values()];
  }
}

function tryAddress(text: string): Address | [] {
  try {
    return checkAddress(text, 'address');
  } catch {
    return [];
  }
}
