import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  check,
  type Duration,
  encode,
  formatDuration,
  hasCode,
  invalid,
  isRecurring,
  jobId,
  JobReactorError,
  type JobState,
  resolveSettings,
  type Settings,
  SECOND,
  silentLogger,
  unquote,
  within,
} from '../core/index.ts';
import {
  type JobCommand,
  LABELS,
  openStorage,
  sendCommand,
  type SendCommand,
  sendMessage,
  type SendOptions,
  type Store,
  storeOf,
} from '../storage/index.ts';
import { applyToChunk, UNFINISHED_STATES } from './bulk.ts';
import { loadDetail, summaries } from './details.ts';
import { readHistory } from './history.ts';
import {
  checkBulkAction,
  checkBulkOptions,
  checkConnectOptions,
  checkCountsOptions,
  checkFilter,
  checkFlowOptions,
  checkListOptions,
} from './options.ts';
import { CHUNK_SIZE, type LocatedJob, type PageQuery, readPage } from './pages.ts';
import {
  countsBy,
  shardsHolding,
  noCounts,
  liveNodes,
  pausedQueues,
  type ShardView,
  viewShards,
} from './shard-views.ts';
import { nextRunOf, nodeInfo } from './public-views.ts';
import { limitsCommand, overridesOf, pauseCommand, scheduleCommand, sendControl } from './steering.ts';
import type * as T from './types.ts';

const CONNECT_TIMEOUT = 5 * SECOND;
const CALL_TIMEOUT = 10 * SECOND;
/** The order of a list of all states: first what someone on call would look for first. */
const LIST_ORDER: JobState[] = [
  'running',
  'failed',
  'retrying',
  'paused',
  'ready',
  'waiting',
  'scheduled',
  'cancelled',
  'completed',
];

/** How a monitor gets to the jobs: straight to a storage, through this app's distributor, or through another app's. */
interface MonitorBackend {
  stores(): Promise<Store[]>;
  /** Used in place of commanding the stores, by a backend that can follow a job on its way between them. */
  command?(command: JobCommand | SendCommand): Promise<boolean>;
  close(): Promise<void>;
  maxPayloadBytes(): number;
}

type SummarizedJob = LocatedJob & { summary: T.JobSummary };

const onUnusedNamespace = new WeakSet<Monitor>();

/** Whether `Monitor.connect` found that no app or node had ever opened the namespace. */
export const foundNamespaceUnused = (monitor: Monitor): boolean => onUnusedNamespace.has(monitor);

/** Looks at jobs, and repairs them. A call that gets no answer rejects after ten seconds. */
export class Monitor {
  readonly #backend: MonitorBackend;
  #closed = false;

  private constructor(backend: MonitorBackend) {
    this.#backend = backend;
  }

  /** `storage` is a Redis URL, an ioredis client, or a storage of your own. For memory nodes, use `JR.monitor()`. */
  static async connect(
    storage: string | object,
    options: Pick<Settings, 'namespace' | 'redis'> = {},
  ): Promise<Monitor> {
    if (storage === undefined || storage === 'memory')
      throw invalid('storage', 'give a Redis URL; to reach memory nodes, use JR.monitor()');
    const config = resolveSettings(
      { namespace: unquote(process.env.JR_NAMESPACE ?? '') || undefined },
      { ...checkConnectOptions(options), storage },
    );
    const passive = true;
    const connection = await openStorage(config, silentLogger, AbortSignal.timeout(CONNECT_TIMEOUT), passive);
    const monitor = new Monitor({
      async stores() {
        await connection.catchUp?.();
        return [storeOf(connection)];
      },
      close: () => connection.close(),
      maxPayloadBytes: () => config.maxPayloadBytes,
    });
    if (connection.isUnused?.()) onUnusedNamespace.add(monitor);
    return monitor;
  }

  counts(options?: { by?: undefined }): Promise<T.Counts>;
  counts(options: { by: 'name' | 'queue' }): Promise<Record<string, T.Counts>>;
  async counts(options: { by?: 'name' | 'queue' } = {}): Promise<T.Counts | Record<string, T.Counts>> {
    const { by } = checkCountsOptions(options);
    const totals = await this.#withShards((shards) => countsBy(shards, by));
    return by ? Object.fromEntries(totals) : (totals.get('') ?? noCounts());
  }

  /** A job that stays in its state from the first page to the last is on at least one of them. */
  async list(options: T.ListOptions = {}): Promise<T.JobPage> {
    const { cursor, limit = 50, ...filter } = checkListOptions(options);
    return this.#withShards(async (shards) => {
      const { found, ...page } = await readPage(shards, {
        filter,
        states: filter.state ? [filter.state] : LIST_ORDER,
        cursor,
        limit,
        newestFirst: true,
      });
      return { jobs: await summaries(found, shards), ...page };
    });
  }

  async load(id: string): Promise<T.JobDetail | undefined> {
    const checked = jobId(id, 'id');
    return this.#withShards((shards) => loadDetail(shards, checked));
  }

  /** The jobs that this node accepted, runs or last ran, or that name it. It looks at every stored job. */
  async jobsFor(node: string): Promise<T.JobSummary[]> {
    const jobs = await this.#readAll({ filter: { node: check.text(node, 'node') }, states: LIST_ORDER });
    return jobs.map(({ summary }) => summary);
  }

  /** Destroys the jobs that `jobsFor` would list, and returns how many. */
  async destroyAllJobsFor(node: string): Promise<number> {
    return (await this.bulk('destroy', { node: check.text(node, 'node') })).changed;
  }

  /**
   * Runs a finished job again with fresh attempts, or a retrying one now. This and the next four say whether the job
   * changed.
   */
  retry(id: string): Promise<boolean> {
    return this.#command({ type: 'retry', id });
  }

  /** Makes a scheduled or retrying job ready. */
  runNow(id: string): Promise<boolean> {
    return this.#command({ type: 'runNow', id });
  }

  cancel(id: string): Promise<boolean> {
    return this.#command({ type: 'cancel', id });
  }

  async resume(id: string, input?: unknown): Promise<boolean> {
    return this.#command({
      type: 'resume',
      id,
      input: encode(input, 'input', this.#backend.maxPayloadBytes()) || undefined,
    });
  }

  /** As `JR.send`: stores a message with an unfinished job. False if there is none. */
  async send(id: string, label: string, value?: unknown, options: SendOptions = {}): Promise<boolean> {
    const command = sendCommand({ id, label, value, options }, this.#backend.maxPayloadBytes());
    if (this.#backend.command && !this.#closed) return this.#backend.command(command);
    return this.#withShards(async (shards) => {
      const candidates = shardsHolding(shards, command.id).filter(({ overview }) => overview.counts.length > 0);
      const answers = candidates.map(({ store }) => sendMessage(store, command));
      const results = await Promise.allSettled(answers);
      if (results.some((result) => result.status === 'fulfilled' && result.value)) return true;
      // This throws if any store refused.
      await Promise.all(answers);
      return false;
    });
  }

  /** Removes the job. If it is unfinished, whoever awaits it gets an error, and its dependents fail. */
  destroy(id: string): Promise<boolean> {
    return this.#command({ type: 'destroy', id });
  }

  /** Acts on all the jobs that match, 500 at a time. A job that has run since this began is not run again. */
  async bulk(action: T.BulkAction, filter: T.JobFilter = {}, options: T.BulkOptions = {}): Promise<T.BulkProgress> {
    const task = { action: checkBulkAction(action, 'action'), filter: checkFilter(filter, 'filter') };
    const { cursor, chunks = Infinity, where, onProgress, signal } = checkBulkOptions(options);
    const progress: T.BulkProgress = { scanned: 0, changed: 0, cursor };
    signal?.throwIfAborted();
    for (let done = 1; ; done++) {
      const chunk = await this.#withShards((shards) => applyToChunk(shards, { ...task, where }, progress.cursor));
      progress.changed += chunk.changed;
      progress.scanned += chunk.scanned;
      progress.cursor = chunk.cursor;
      onProgress?.({ ...progress });
      if (progress.cursor === undefined || done >= chunks || signal?.aborted) return progress;
    }
  }

  /** Destroys the jobs that match; with no filter, all of them. */
  clear(filter: T.JobFilter = {}, options: T.BulkOptions = {}): Promise<T.BulkProgress> {
    return this.bulk('destroy', filter, options);
  }

  /** The queues that have jobs or are paused. */
  queues(): Promise<T.QueueInfo[]> {
    return this.#withShards((shards) => {
      const counts = countsBy(shards, 'queue');
      const paused = pausedQueues(shards);
      const names = [...new Set([...counts.keys(), ...paused])].toSorted();
      return names.map((name) => ({ name, paused: paused.has(name), counts: counts.get(name) ?? noCounts() }));
    });
  }

  /** Its running jobs go on, and no other starts. False if it was paused already. */
  pauseQueue(queue: string): Promise<boolean> {
    return this.#setPaused(queue, true);
  }

  resumeQueue(queue: string): Promise<boolean> {
    return this.#setPaused(queue, false);
  }

  /**
   * As `pauseQueue`, for the jobs of a name, a group or both, until `resumeJobs` or for the time `for`. It replaces an
   * earlier pause of the same jobs, and is false if that was no different.
   */
  async pauseJobs(jobs: T.JobSelector, options: { for?: Duration } = {}): Promise<boolean> {
    const command = pauseCommand(jobs, options);
    return this.#withShards((shards) => sendControl(shards, command));
  }

  /** Ends the pause that was given this very name and group. False if there is none. */
  async resumeJobs(jobs: T.JobSelector): Promise<boolean> {
    const command = { ...pauseCommand(jobs), remove: true };
    return this.#withShards((shards) => sendControl(shards, command));
  }

  /**
   * Overrides the limits of a job's definition, for all its groups or for one, until it is called with `null`. A limit
   * that is left out stays as defined. Running jobs go on. False if nothing changed.
   */
  async setLimits(jobs: T.JobSelector & { name: string }, limits: T.LimitsOverride | null): Promise<boolean> {
    const command = limitsCommand(jobs, limits);
    return this.#withShards((shards) => sendControl(shards, command));
  }

  /** The pauses of jobs, the throttles and the overridden limits that are in force. */
  overrides(): Promise<T.Override[]> {
    return this.#withShards(overridesOf);
  }

  /** A run that has begun goes on, and no other starts. False if it was paused already, or is no schedule. */
  pauseSchedule(id: string): Promise<boolean> {
    return this.#setSchedulePaused(id, true);
  }

  /** The slots that have passed meanwhile are skipped. */
  resumeSchedule(id: string): Promise<boolean> {
    return this.#setSchedulePaused(id, false);
  }

  nodes(): Promise<T.NodeInfo[]> {
    return this.#withShards((shards) =>
      liveNodes(shards)
        .map(nodeInfo)
        .toSorted((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true })),
    );
  }

  /** The recurring jobs, or those that match the filter, soonest first. */
  async schedules(filter: T.JobFilter = {}): Promise<T.ScheduleInfo[]> {
    const query = { filter: checkFilter(filter, 'filter'), states: UNFINISHED_STATES, label: LABELS.recurring };
    // A search finds a job by its id, whatever its labels.
    const all = (await this.#readAll(query)).filter(({ job }) => isRecurring(job.spec));
    const schedules = all.map(({ job, shard, summary }) => ({
      ...summary,
      paused: job.status.schedulePaused ?? false,
      nextRunAt: nextRunOf(job, shard.overview.now),
    }));
    return schedules.toSorted((a, b) => Number(a.nextRunAt) - Number(b.nextRunAt));
  }

  /** When the job that has been ready for longest became so. */
  oldestReady(): Promise<Date | undefined> {
    return this.#withShards((shards) => {
      const oldest = Math.min(...shards.map(({ overview }) => overview.oldestReadyAt ?? Infinity));
      return oldest < Infinity ? new Date(oldest) : undefined;
    });
  }

  /** One bucket for each minute or hour, oldest first. */
  history(options: T.HistoryOptions = {}): Promise<T.HistoryBucket[]> {
    return this.#withShards((shards) => readHistory(shards, options));
  }

  /** The stored jobs of a flow, by the `flow` of any of them. Undefined if there are none. */
  async flow(id: string, options: { limit?: number } = {}): Promise<T.FlowGraph | undefined> {
    const { limit = 1000 } = checkFlowOptions(options);
    const label = LABELS.flow(jobId(id, 'id'));
    const all = await this.#readAll({ filter: {}, states: LIST_ORDER, label }, limit + 1);
    const shown = all.slice(0, limit).toSorted((a, b) => (a.job.id < b.job.id ? -1 : 1));
    if (shown.length === 0) return undefined;
    // All the jobs of a flow are in one shard.
    const needs = await shown[0]!.shard.source.needs(shown.map(({ job }) => job.id));
    return {
      id,
      jobs: shown.map(({ summary }, index) => ({ ...summary, needs: needs[index]! })),
      truncated: all.length > limit,
    };
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#backend.close();
  }

  /** Reads page after page, to the end or until it has `enough` jobs. A job that is on two pages counts once. */
  async #readAll(query: Omit<PageQuery, 'limit'>, enough = Infinity): Promise<SummarizedJob[]> {
    const byId = new Map<string, SummarizedJob>();
    let cursor: string | undefined;
    do {
      cursor = await this.#withShards(async (shards) => {
        const page = await readPage(shards, { ...query, cursor, limit: CHUNK_SIZE });
        const pageSummaries = await summaries(page.found, shards);
        for (const [index, located] of page.found.entries()) {
          byId.set(located.job.id, { ...located, summary: pageSummaries[index]! });
        }
        return page.cursor;
      });
    } while (cursor !== undefined && byId.size < enough);
    return [...byId.values()];
  }

  async #command(given: JobCommand): Promise<boolean> {
    const command = { ...given, id: jobId(given.id, 'id') };
    if (this.#backend.command && !this.#closed) return this.#backend.command(command);
    return this.#withShards(async (shards) => {
      // Empty shards are skipped, since the first write to an empty namespace would fix its number of shards.
      const candidates = shardsHolding(shards, command.id).filter(({ overview }) => overview.counts.length > 0);
      const answers = await Promise.all(candidates.map(({ source }) => source.command([command])));
      return answers.flat().includes(true);
    });
  }

  async #setPaused(name: string, paused: boolean): Promise<boolean> {
    const queue = check.text(name, 'queue');
    return this.#withShards(async (shards) => {
      await Promise.all(shards.map(({ source }) => source.command([{ type: 'pauseQueue', queue, paused }])));
      return pausedQueues(shards).has(queue) !== paused;
    });
  }

  async #setSchedulePaused(id: string, paused: boolean): Promise<boolean> {
    const checked = jobId(id, 'id');
    const command = await this.#withShards((shards) => scheduleCommand(shards, checked, paused));
    return command !== undefined && this.#command(command);
  }

  /** Runs `work` on a fresh view of every shard, within the time that a call may take. */
  async #withShards<R>(work: (shards: ShardView[]) => R | Promise<R>): Promise<R> {
    if (this.#closed) throw new JobReactorError('STOPPED', 'the monitor has been closed');
    let givenUp = false;
    const attempt = async (): Promise<R> => {
      // Memory storage answers without a turn of the event loop, so a long task would starve the rest of the app.
      await nextTurn();
      const shards = await viewShards(await this.#backend.stores());
      // Nothing may be changed after the caller has been told that the call failed.
      if (givenUp) throw unanswered();
      return work(shards);
    };
    // A node may leave in the middle of a call, and a second try goes without it.
    const result = attempt().catch((error: unknown) =>
      hasCode(error, 'NODE_UNAVAILABLE') ? attempt() : Promise.reject(error),
    );
    if (await within(CALL_TIMEOUT, result)) return result;
    givenUp = true;
    throw unanswered();
  }
}

/** For our own code. The constructor is private only to keep `MonitorBackend` out of the public API. */
export function monitorOver(backend: MonitorBackend): Monitor {
  return Reflect.construct(Monitor, [backend]) as Monitor;
}

function unanswered(): Error {
  return new JobReactorError(
    'STORAGE_UNAVAILABLE',
    `storage or a node did not answer within ${formatDuration(CALL_TIMEOUT)}`,
  );
}
