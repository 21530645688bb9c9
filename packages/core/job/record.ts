// The job record: an id, args, a **spec** that is fixed at enqueue, and a **status** that changes as the job goes on.
//
// Times are milliseconds since 1970 on the storage's clock, and durations are milliseconds. These fields are stored,
// sent on the wire and exported from `job-reactor/storage`, so none can be renamed.
import type { Payload } from '../codec/value.ts';
import type { ErrorText } from '../codec/error.ts';
import type { RequestedOutcome } from '../control-errors.ts';

/**
 *   enqueue ─▶ waiting ─▶ scheduled ─▶ ready ─▶ running ─▶ completed, failed, cancelled
 *              (needs)    (its time)     ▲        │
 *                                        │        ├─▶ waiting (children) ─▶ ends as its run did
 *                                        ├────────┤   handed back, or its node died
 *                                        ├─ retrying, scheduled (RetryJob, a sleep, the next slot)
 *                                        ├─ waiting (a message)
 *                                        └─ paused
 *
 * A new job skips the states that it has no reason to be in. Any unfinished job can be cancelled.
 */
export const JOB_STATES = [
  'scheduled',
  'waiting',
  'ready',
  'running',
  'retrying',
  'paused',
  'completed',
  'failed',
  'cancelled',
] as const;
export type JobState = (typeof JOB_STATES)[number];
export type FinalState = 'completed' | 'failed' | 'cancelled';

export function isFinal(state: JobState): state is FinalState {
  return state === 'completed' || state === 'failed' || state === 'cancelled';
}

/**
 * A job whose node has died under it this many times may be the cause. It is run alone, and fails if that run crashes.
 */
export const SUSPECT_CRASHES = 2;

/** What was decided at enqueue. It never changes, and jobs enqueued alike share one. */
export interface JobSpec {
  name: string;
  queue: string;
  priority: number;
  node?: string;
  strictNode?: boolean;
  notNode?: string[];
  group?: string;
  /** It is due this long after it is stored. */
  delay?: number;
  runAt?: number;
  expiresIn?: number;
  period?: number;
  cron?: string;
  tz?: string;
  /** The caller chose the id, so another job may have it already. */
  ownId?: boolean;
  /** A digest of what `JR.schedule` was given, which tells a changed declaration from a repeat. */
  declared?: string;
  /** A digest of the job's name and its `unique` or `debounce` key. */
  key?: string;
  /** The key is held until the job ends, and not only until it starts. */
  keyUntilEnd?: boolean;
  debounce?: { wait: number; maxWait?: number };
  tags?: string[];
  defer?: boolean;
  maxAttempts?: number;
  timeout?: number;
  keep?: number;
  /** The id of its flow. */
  flow?: string;
  runOnFailure?: boolean;
  /** The id of the job that spawned it. */
  parent?: string;
  /** The id of the distributor that awaits its outcome. */
  replyTo?: string;
  /** What that distributor knows the job by, where that is not its id. */
  ticket?: string;
  /** That distributor wants the args as the run left them, for a feedback. */
  wantsArgs?: boolean;
  wantsProgress?: boolean;
  /** Others who came to await it before it left its app's backlog. */
  watchers?: Watcher[];
  /** Set by middleware, such as a trace context. */
  meta?: Record<string, string>;
}

/**
 * One `allOf` or `anyOf` in a job's `needs`, as counters: how many successes it still needs, how many failures it can
 * still bear, and the index of the gate that it is an input of. Gate 0 is the outermost, and its parent is -1.
 */
export type Gate = [needed: number, spare: number, parent: number];

/** A job's place in its flow. */
export interface FlowLinks {
  /** Its prerequisites, each once. */
  needs: string[];
  /** None if it can start at once. */
  gates: Gate[];
  /** The gates of other jobs that it is an input of. */
  feeds: Array<[dependent: string, gate: number]>;
  /** How many jobs have it among their `needs`. */
  dependents: number;
}

export interface NewJob {
  id: string;
  spec: JobSpec;
  args: Payload;
  links?: FlowLinks;
}

/** A distributor that awaits a job, other than as the job's `replyTo`. */
export interface Watcher {
  /** The distributor's id. */
  to: string;
  /** What that distributor knows the job by. */
  ticket: string;
  /** Whether it wants the final args, and the job's progress. */
  args?: boolean;
  progress?: boolean;
  /** It wants one outcome, even of a recurring job. */
  once?: boolean;
}

/** How a run ended, when no retry follows. */
export interface Ending {
  state: FinalState;
  result?: Payload;
  error?: ErrorText;
  /** The args as the handler and its callbacks left them. */
  args?: Payload;
  /** The job cancelled itself with `CancelJob`, so it is the success feedback that is called. */
  graceful?: boolean;
  /** When a recurring job is next due. If this run completed, the next gets `args`. */
  next?: number;
  /** Keep the job whatever the settings say. */
  retain?: boolean;
  /** `transitions`: a child may yet fail this completed parent, so storage, not its node, counts it in history. */
  uncounted?: boolean;
}

export interface AttemptRecord {
  attempt: number;
  node: string;
  startedAt: number;
  finishedAt: number;
  error: string;
}

export interface StepRecord {
  /**
   * The record is no step, but a message with this label. Its `index` counts the job's messages, `startedAt` is when it
   * came, and its state is `running` until it has been read.
   */
  message?: string;
  label: string;
  /** Its place among the job's steps. */
  index: number;
  state: 'running' | 'completed' | 'failed' | 'paused';
  startedAt: number;
  finishedAt?: number;
  /** One count runs through the starts and ends of all the job's steps. A replay follows it. Absent in old records. */
  startOrder?: number;
  finishOrder?: number;
  value?: Payload;
  error?: string;
  /** What a failed step threw, and the outcome that this asked for. A replay within the attempt throws it again. */
  thrown?: ErrorText;
  requested?: RequestedOutcome;
  /** The step is a `ctx.sleep` or a `ctx.waitFor`, which ends by `until` at the latest. */
  wait?: 'sleep' | 'message';
  until?: number;
}

/** What has happened to a job so far. */
export interface JobStatus {
  state: JobState;
  /** Attempts used up. */
  failures?: number;
  crashes?: number;
  /** It is running alone on its node, because of its crashes. */
  solo?: boolean;
  /** It is to run alone, but its node has yet to start it, so a crash does not count against it. */
  untried?: boolean;
  /**
   * Crashes have failed this run of a recurring job. It is left for a node to end, as only nodes work out the next
   * slot.
   */
  doomed?: ErrorText;
  dueAt?: number;
  /** When this run of a recurring job was first due. */
  slot?: number;
  /** When it fails if it has not started. Cleared when it does. */
  expiresAt?: number;
  startedAt?: number;
  finishedAt?: number;
  /** The name of the node that runs it, or last did. */
  node?: string;
  result?: Payload;
  error?: ErrorText;
  /** Its last ten failed attempts. */
  attempts?: AttemptRecord[];
  progress?: Payload;
  hasSteps?: boolean;
  /** It is set aside in a wait: the labels of the messages that would wake it. Empty if it only sleeps. */
  waitsFor?: string[];
  /** Its current attempt has been set aside at least once: the `attemptStart` of the last `Wait`. */
  attemptStart?: number;
  /** `runNow` woke it from a sleep until this time. Cleared by the next step that is stored. */
  sleptUntil?: number;
  /** How many messages it has ever been sent. */
  messages?: number;
  /** Its unread messages, and their bytes. */
  unread?: number;
  unreadBytes?: number;
  /** A schedule that starts no new run. */
  schedulePaused?: boolean;
  /** Its state is `paused` because of that, and not because a run paused. */
  betweenRuns?: boolean;
  pauseReason?: string;
  pausedStep?: string;
  /** What `resume` was given. */
  input?: Payload;
  /** Who awaits it, besides those in its spec. */
  watchers?: Watcher[];
  /** Distributors in its spec that have stopped listening. */
  unwatched?: string[];
  /** Another job with its spec's `key` is a duplicate of it. */
  holdsKey?: boolean;
  /** The concurrency limit that it counts against. */
  permit?: string;
  /** It keeps its permit between attempts, so that its group stays in order. */
  ordered?: boolean;
  /** It is waiting for its prerequisites. */
  gated?: boolean;
  hasNeeds?: boolean;
  /** It has finished, and keeps its prerequisites from removal, in case it is retried. */
  holdsNeeds?: boolean;
  /** It gave up its prerequisites when it finished, and was then retried. */
  needsReleased?: boolean;
  /** It failed, and a dependent with `runOnFailure` takes that as its input. */
  isInput?: boolean;
  /** It has been cleared, and goes as soon as no job needs it. */
  discarded?: boolean;
  /** Jobs that need it, and are unfinished or hold their needs. It is not removed while there are any. */
  dependents?: number;
  /** Its dependents and its parent have been told that it ended. */
  settled?: boolean;
  /** How many of the jobs that it spawned are unfinished. */
  children?: number;
  failedChildren?: number;
  childError?: ErrorText;
  /** Names the children of its current run. Each has it as `parentGeneration`. */
  generation?: string;
  parentGeneration?: string;
  /** It failed because of its children, and its own run ended like this. */
  ownEnding?: Ending;
  /** How it will end once its children have. */
  pending?: Ending;
  /** A changed `JR.schedule` declaration, which applies after the current run. */
  replacement?: { spec: string; args: Payload };
  retain?: boolean;
}

export function isRecurring(spec: JobSpec): boolean {
  return spec.period !== undefined || spec.cron !== undefined;
}

/** Whether it may have to wait for its time before it is ready. */
export function isTimed(spec: JobSpec): boolean {
  return spec.delay !== undefined || spec.runAt !== undefined || spec.debounce !== undefined;
}

/** Whether it may be a duplicate of a job that is already stored. */
export function isKeyed(spec: JobSpec): boolean {
  return spec.ownId === true || spec.key !== undefined;
}

/** Whether a feedback or the job's next run is sure to want the args as a run leaves them. */
export function surelyWantsArgs(spec: JobSpec): boolean {
  return (spec.wantsArgs ?? spec.watchers ?? spec.period ?? spec.cron) !== undefined;
}

/**
 * Whether the final args are wanted only if a duplicate with a feedback turns up. That is rare, so encoding can wait.
 */
export function mayEncodeArgsLater(spec: JobSpec): boolean {
  return isKeyed(spec) && !surelyWantsArgs(spec);
}
