// The job record. Times are milliseconds since 1970 on the storage's clock, and spans are milliseconds.
import type { Payload } from '../codec/value.ts';
import type { ErrorText } from '../codec/error.ts';

/**
 *   enqueue ─▶ waiting ─▶ scheduled ─▶ ready ─▶ running ─▶ completed, failed, cancelled
 *              (needs)    (its time)     ▲        │
 *                                        │        ├─▶ waiting (children) ─▶ ends as its run did
 *                                        ├────────┤   handed back, or its node died
 *                                        ├─ retrying, scheduled (RetryJob, the next slot)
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

/** A job is run alone once it has been through this many crashes, and fails if that run crashes too. */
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
  delay?: number;
  runAt?: number;
  expiresIn?: number;
  period?: number;
  cron?: string;
  tz?: string;
  /** The caller chose the id, so it may be in use. */
  ownId?: boolean;
  /** A digest of a `JR.schedule` declaration. */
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
  flow?: string;
  runOnFailure?: boolean;
  parent?: string;
  /** The distributor that awaits its outcome. */
  replyTo?: string;
  /** What that distributor knows the job by, where that is not its id. */
  ticket?: string;
  wantsArgs?: boolean;
  wantsProgress?: boolean;
  /** Others who came to await it while its app held it. */
  watchers?: Watcher[];
  /** Set by middleware, such as a trace context. */
  meta?: Record<string, string>;
}

/** `[successes still needed, failures it can still bear, index of the gate that it feeds]`. Gate 0 feeds -1. */
export type Gate = [needed: number, spare: number, parent: number];

/** A job's place in its flow. */
export interface FlowLinks {
  /** Its prerequisites, each once. */
  needs: string[];
  /** Its `allOf` and `anyOf` nodes. None if it can start at once. */
  gates: Gate[];
  /** The gates that its end feeds. */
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

export interface Watcher {
  to: string;
  ticket: string;
  args?: boolean;
  progress?: boolean;
  /** It wants one outcome, even of a recurring job. */
  once?: boolean;
}

/** How a run ended for good. */
export interface Ending {
  state: FinalState;
  result?: Payload;
  error?: ErrorText;
  /** The args as the chain left them. */
  args?: Payload;
  /** Cancelled by its own chain, which sends the success feedback. */
  graceful?: boolean;
  /** The next slot of a recurring job, which goes on with `args` if this run completed. */
  next?: number;
  /** Keep the job whatever the settings say. */
  retain?: boolean;
}

export interface AttemptRecord {
  attempt: number;
  node: string;
  startedAt: number;
  finishedAt: number;
  error: string;
}

export interface StepRecord {
  label: string;
  /** Its place among the job's steps. */
  index: number;
  state: 'running' | 'completed' | 'failed' | 'paused';
  startedAt: number;
  finishedAt?: number;
  value?: Payload;
  error?: string;
}

/** What has happened to a job so far. */
export interface JobStatus {
  state: JobState;
  /** Attempts used up. */
  failures?: number;
  crashes?: number;
  /** It is running alone, as a suspect. */
  solo?: boolean;
  /** It is a suspect that its node has yet to start, so a crash does not count against it. */
  untried?: boolean;
  /** Crashes have failed this run of a recurring job. A node ends the run, since it knows the next slot. */
  doomed?: ErrorText;
  dueAt?: number;
  /** The slot of a recurring job that this run is for. */
  slot?: number;
  /** Cleared when it starts. */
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
  pauseReason?: string;
  pausedStep?: string;
  input?: Payload;
  /** Who awaits it, besides those in its spec. */
  watchers?: Watcher[];
  /** Distributors in its spec that have stopped listening. */
  unwatched?: string[];
  holdsKey?: boolean;
  /** The concurrency limit that it counts against. */
  permit?: string;
  /** It keeps its permit between attempts, so that its group stays in order. */
  ordered?: boolean;
  /** Its prerequisites have not let it start. */
  gated?: boolean;
  hasNeeds?: boolean;
  /** It has finished, and keeps its prerequisites from removal, in case it is retried. */
  holdsNeeds?: boolean;
  /** It gave up its prerequisites when it finished, and was then retried. */
  needsReleased?: boolean;
  /** It has been cleared, and goes as soon as no job needs it. */
  discarded?: boolean;
  /** Jobs that need it, and are unfinished or hold their needs. It is not removed while there are any. */
  dependents?: number;
  /** Its dependents and its parent have been told that it ended. */
  settled?: boolean;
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
  /** A changed declaration that waits for the current run. */
  replacement?: { spec: string; args: Payload };
  retain?: boolean;
}

export function isRecurring(spec: JobSpec): boolean {
  return spec.period !== undefined || spec.cron !== undefined;
}

export function isTimed(spec: JobSpec): boolean {
  return spec.delay !== undefined || spec.runAt !== undefined || spec.debounce !== undefined;
}

/** Whether enqueuing it may find a twin. */
export function isKeyed(spec: JobSpec): boolean {
  return spec.ownId === true || spec.key !== undefined;
}

/** Whether a feedback or the job's next run is sure to want the args as a run leaves them. */
export function surelyWantsArgs(spec: JobSpec): boolean {
  return (spec.wantsArgs ?? spec.watchers ?? spec.period ?? spec.cron) !== undefined;
}

/** Only the feedback of a duplicate could want those args, and few jobs meet one. */
export function mayEncodeArgsLater(spec: JobSpec): boolean {
  return isKeyed(spec) && !surelyWantsArgs(spec);
}
