// The public types of `job-reactor/monitor`.
import type { Duration, JobState } from '../core/index.ts';

export interface ErrorInfo {
  name: string;
  message: string;
  stack?: string;
  code?: string | number;
}

/** Why a job has not started. */
export interface Blocker {
  reason:
    | 'no-node'
    | 'undefined'
    | 'node-away'
    | 'no-eligible-node'
    | 'queue-paused'
    | 'jobs-paused'
    | 'throttled'
    | 'concurrency'
    | 'rate-limit'
    | 'busy'
    | 'needs'
    | 'message'
    | 'children';
  message: string;
}

export interface JobSummary {
  id: string;
  name: string;
  args: unknown;
  state: JobState;
  queue: string;
  priority: number;
  /** Attempts begun so far: 0 before the first. */
  attempt: number;
  crashes: number;
  lastError?: ErrorInfo;
  /** The node that runs it or last did; else the one that it names, or the one that accepted it. */
  node?: string;
  group?: string;
  tags: string[];
  enqueuedAt: Date;
  /** When a scheduled or retrying job is due, or a wait for a message times out. */
  runAt?: Date;
  startedAt?: Date;
  finishedAt?: Date;
  result?: unknown;
  progress?: unknown;
  pauseReason?: string;
  /** In seconds. */
  period?: number;
  cron?: string;
  tz?: string;
  /** The id of its flow. */
  flow?: string;
  /** The id of the job that spawned it. */
  parent?: string;
  blocked?: Blocker;
}

export interface StepInfo {
  label: string;
  state: 'running' | 'completed' | 'failed' | 'paused';
  startedAt: Date;
  finishedAt?: Date;
  durationMs?: number;
  value?: unknown;
  error?: string;
  /** It is a `ctx.sleep` or a `ctx.waitFor`, which is `running` while it is open, and ends by `until` at the latest. */
  wait?: 'sleep' | 'message';
  until?: Date;
}

export interface AttemptInfo {
  attempt: number;
  node: string;
  startedAt: Date;
  finishedAt: Date;
  error: string;
}

export interface JobDetail extends JobSummary {
  steps: StepInfo[];
  /** How many messages it has yet to read. Absent if none. */
  unreadMessages?: number;
  /** Its last ten failed attempts. */
  attempts: AttemptInfo[];
  /** The ids of its prerequisites. */
  needs: string[];
  /** How many of its children are unfinished. */
  children: number;
}

export interface FlowGraph {
  id: string;
  /** Its jobs that are still stored. An id in `needs` that is not among them has ended and been removed. */
  jobs: Array<JobSummary & { needs: string[] }>;
  /** The flow has more jobs than were asked for. */
  truncated: boolean;
}

export interface JobFilter {
  state?: JobState;
  name?: string;
  queue?: string;
  /** Jobs that this node accepted, runs or last ran, or that name it. */
  node?: string;
  /** Jobs with this tag, or with all of these. */
  tag?: string | string[];
  /** Text in the id; or, in any case, in the name, tags, args or error. */
  search?: string;
}

export interface ListOptions extends JobFilter {
  cursor?: string;
  /** Default 50, at most 1,000. */
  limit?: number;
}

export interface JobPage {
  jobs: JobSummary[];
  /** Absent on the last page. A page does a bounded amount of work, so a short or empty one may still have a cursor. */
  cursor?: string;
  /** How many jobs were looked at. */
  scanned: number;
}

export type BulkAction = 'retry' | 'runNow' | 'cancel' | 'resume' | 'destroy';

export interface BulkProgress {
  scanned: number;
  changed: number;
  /** Pass it back to go on. Absent when the work is done. */
  cursor?: string;
}

export interface BulkOptions {
  cursor?: string;
  /** Stop, with a cursor, after this many chunks of up to 500 jobs. Default: go on to the end. */
  chunks?: number;
  /** Narrows the filter to the jobs for which this is true. They come without `blocked`. */
  where?(job: JobSummary): boolean;
  onProgress?(progress: BulkProgress): void;
  /** Stops after the current chunk, with a cursor. If it has aborted already, the call rejects. */
  signal?: AbortSignal;
}

export type Counts = Record<JobState, number>;

export interface QueueInfo {
  name: string;
  paused: boolean;
  counts: Counts;
}

export interface NodeInfo {
  id: string;
  name: string;
  host: string;
  pid: number;
  startedAt: Date;
  seenAt: Date;
  concurrency: number;
  running: number;
  /** Absent for all queues. */
  queues?: string[];
  /** The names of the jobs that it defines. */
  jobs: string[];
  /** Where it listens. */
  address?: string;
}

export interface ScheduleInfo extends JobSummary {
  paused: boolean;
  /** For one that is paused: when it would run if it were resumed now. */
  nextRunAt: Date;
}

/** The jobs of a name, of a group, or of both. */
export interface JobSelector {
  name?: string;
  group?: string | number;
}

export interface LimitsOverride {
  concurrency?: number;
  rateLimit?: { max: number; per: Duration };
}

/** A pause of jobs, a throttle, or limits that stand in for a definition's. */
export interface Override {
  kind: 'pause' | 'throttle' | 'limits';
  /** For a throttle, the name of the rate limit, if its jobs have one. */
  name?: string;
  group?: string;
  concurrency?: number;
  /** `per` is in seconds. */
  rateLimit?: { max: number; per: number };
  since: Date;
  until?: Date;
}

export interface HistoryOptions {
  /** Default `'minute'`. */
  resolution?: 'minute' | 'hour';
  /** Default: 60 minutes, or 24 hours, before `to`. History is kept for a week. */
  from?: Date | string;
  /** Default: now. */
  to?: Date | string;
  name?: string;
}

export interface HistoryFigures {
  completed: number;
  /** Jobs that failed for good. */
  failed: number;
  /** Failed attempts that were retried or paused. */
  retried: number;
  /** From ready to started. */
  meanWaitMs: number;
  maxWaitMs: number;
  meanRunMs: number;
  maxRunMs: number;
}

/** The figures of one minute or hour, over all job names and for each. */
export interface HistoryBucket extends HistoryFigures {
  at: Date;
  byName: Record<string, HistoryFigures>;
}
