// The public types of a node and of the jobs that it runs: handlers, `ctx`, job options, hooks and events.
import type { Backoff, Duration, EnqueueOptions, JobState, Logger, Receipt, Time } from '../core/index.ts';

// oxlint-disable-next-line typescript/no-explicit-any -- an untyped job reads and sets whatever fields it likes
export type AnyArgs = Record<string, any>;

export type { Receipt };

export interface Prerequisite {
  id: string;
  name: string;
  state: JobState;
  result: unknown;
  error: Error | undefined;
}

/** Feedbacks live in the app that enqueued a job, so a job has none for the jobs that it starts. */
export type ChildOptions = Omit<EnqueueOptions, 'onProgress' | 'signal'>;

/** What `job()` returns, as far as a call that takes it in place of the job's name needs to know. */
export interface JobReference {
  readonly name: string;
  readonly enqueue: unknown;
}

/** The args of a definition. Those of a name are unknown. */
export type ArgsOfJob<Job> = Job extends { readonly '~types'?: { args: infer Args } } ? Args : unknown;

/** A job's args and the parameters after them. The args may be left out where an empty object would do. */
export type ArgsAnd<Args, Rest extends unknown[]> = {} extends Args
  ? [args?: Args, ...rest: Rest]
  : [args: Args, ...rest: Rest];

export interface JobContext<Result = unknown> {
  readonly id: string;
  readonly name: string;
  readonly queue: string;
  /** From 1. */
  readonly attempt: number;
  /** The name of this node. */
  readonly node: string;
  readonly enqueuedAt: Date;
  /** For a recurring job, the time that this run is for. It stays the same over the run's retries. */
  readonly scheduledFor: Date | undefined;
  /** Aborted on timeout, cancel, shutdown and a lost lease; the `code` of its `reason` says which. */
  readonly signal: AbortSignal;
  readonly log: Logger;
  /** What the job returned, in its callbacks. */
  readonly result: Result;
  /** What `JR.resume` was given. If a step paused, it is cleared when that step completes. */
  readonly input: unknown;
  readonly needs: readonly Prerequisite[];
  /** What enqueue middleware set in `job.meta`. */
  readonly meta: Readonly<Record<string, string>>;
  /** Reaches `onProgress` and the dashboard. */
  progress(value: unknown): void;
  /** Runs `fn` and stores its value; later attempts get the value back. A label used again counts as `label#2`. */
  step<T>(label: string, fn: () => T | Promise<T>): Promise<T>;
  /**
   * Waits for a duration, or until a time, which is stored when the label is first reached. Once no step is running,
   * the job gives up its slot, and later goes on from the top of its handler.
   */
  sleep(label: string, until: Duration | Time): Promise<void>;
  /** Waits as `sleep` does, for the oldest unread message of `JR.send` with this label. Undefined at the timeout. */
  // oxlint-disable-next-line typescript/no-explicit-any -- a label says nothing of its messages' type
  waitFor<Value = any>(label: string, options?: { timeout?: Duration }): Promise<Value | undefined>;
  /** An independent job, stored now. A retry of this job enqueues it again, unless this is inside a step. */
  enqueue<Job extends JobReference>(
    job: Job,
    ...call: ArgsAnd<ArgsOfJob<Job>, [options?: ChildOptions]>
  ): Promise<Receipt>;
  enqueue(name: string, args?: unknown, options?: ChildOptions): Promise<Receipt>;
  /** A child, stored with the enclosing step or with this attempt's success. This job ends when its children have. */
  spawn<Job extends JobReference>(job: Job, ...call: ArgsAnd<ArgsOfJob<Job>, [options?: ChildOptions]>): { id: string };
  spawn(name: string, args?: unknown, options?: ChildOptions): { id: string };
  /** A workload figure for metrics, such as rows handled. */
  measure(label: string, value: number): void;
}

export type Handler<Args = AnyArgs, Result = unknown> = (args: Args, ctx: JobContext) => Result | Promise<Result>;
export type Callback<Args = AnyArgs, Result = unknown> = (args: Args, ctx: JobContext<Result>) => unknown;
export type Errback<Args = AnyArgs> = (args: Args & { error: Error }, ctx: JobContext) => unknown;

/** A hook that throws is logged, and changes nothing. */
export interface Hooks<Args = AnyArgs> {
  before?(args: Args, ctx: JobContext): unknown;
  success?(args: Args, ctx: JobContext): unknown;
  error?(args: Args, ctx: JobContext, error: Error): unknown;
  after?(args: Args, ctx: JobContext): unknown;
  /** Once its attempts are used up. */
  failure?(args: Args, ctx: JobContext, error: Error): unknown;
}

/** The part of the Standard Schema interface that we use. zod, Valibot and ArkType all have it. */
export interface Schema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly validate: (value: unknown) => SchemaResult<Output> | Promise<SchemaResult<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

export type SchemaResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | {
      readonly issues: ReadonlyArray<{
        readonly message: string;
        readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }> | undefined;
      }>;
    };

export interface JobOptions<Input = AnyArgs, Args = Input> {
  /** Checked on the node, where a mismatch fails without retry, and at enqueue by the typed definition. */
  args?: Schema<Input, Args>;
  maxAttempts?: number;
  timeout?: Duration;
  /** Also `'linear'` (default: attempt × `retryMultiplier`) or `'polynomial'` (5 + attempt⁴ seconds). */
  backoff?: Backoff;
  /** Runs the chain on a worker thread. The job must be defined in the job directory. */
  defer?: boolean;
  /** At most `max` starts in any span of `per`, over all nodes. Jobs that give the same `name` share the limit. */
  rateLimit?: { max: number; per: Duration; name?: string };
  /** At most this many at once, over all nodes. */
  concurrency?: number;
  hooks?: Hooks<Args>;
  /** Where the job goes when its attempts are used up. Default `'fail'`. */
  onFailure?: 'fail' | 'pause';
  /** Enqueue options that the typed definition applies. */
  defaults?: EnqueueOptions;
}

/** Wraps the chain of each attempt. `next` resolves with the job's result, or rejects with what the chain threw. */
export type PerformMiddleware = (ctx: JobContext, next: () => Promise<unknown>) => unknown;

export interface RunEvent {
  id: string;
  name: string;
  queue: string;
  attempt: number;
  node: string;
}

export interface RunEndEvent extends RunEvent {
  /** From ready to started. */
  waitMs: number;
  runMs: number;
}

/** Heard in the process of the node that runs the job. */
export interface NodeEvents {
  'job:started': RunEvent;
  'job:progress': RunEvent & { value: unknown };
  'job:measured': RunEvent & { label: string; value: number };
  'job:completed': RunEndEvent & { result: unknown };
  'job:retrying': RunEndEvent & { error: Error; delayMs: number };
  /** It is set aside until a message with one of the `labels` comes, or until the time. */
  'job:waiting': RunEndEvent & { labels: string[]; until: Date | undefined };
  'job:paused': RunEndEvent & { reason: string };
  'job:failed': RunEndEvent & { error: Error };
  'job:cancelled': RunEndEvent;
  'node:started': { name: string };
  'node:stopped': { name: string };
}

export interface NodeHealth {
  /** It can take jobs: it is not stopping, and its storage answers. */
  ready: boolean;
  /** Why it is not ready. */
  problem?: string;
  running: number;
  concurrency: number;
}

/** A running node, as `JR.startNode` returns it. */
export interface NodeHandle {
  readonly name: string;
  /** Where it listens, if it does. */
  readonly address: string | undefined;
  health(): NodeHealth;
  /** Resolves once it runs no job and none is ready for it. */
  drained(): Promise<void>;
  /**
   * Takes no more jobs, waits up to `timeout` (default: `shutdownTimeout`) for the running ones, and hands back the
   * rest without using an attempt. `ctx.signal` aborts shortly before the deadline. It never rejects.
   */
  stop(options?: { timeout?: Duration }): Promise<void>;
  /** Resolves once it has stopped: with the error, if it stopped itself because a distributor refused it. */
  readonly stopped: Promise<Error | undefined>;
}
