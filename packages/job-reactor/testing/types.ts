// The public types of `job-reactor/testing`.
import type { Duration, Settings, Time } from '../../core/index.ts';
import type { AnyArgs } from '../../node/index.ts';
import type { AnyResult } from '../types.ts';

/** The settings that say where jobs are kept and how processes reach each other. A test reactor takes none of them. */
export const CONNECTION_SETTINGS = [
  'storage',
  'redis',
  'namespace',
  'shards',
  'host',
  'port',
  'nodes',
  'distributors',
  'listen',
  'secret',
  'tls',
] as const;

export interface TestOptions extends Omit<Settings, (typeof CONNECTION_SETTINGS)[number]> {
  /** Runs each job as soon as it is ready. An enqueue resolves once its job, and all that it led to, have run. */
  inline?: boolean;
  /** Where the clock starts. Default: the present. */
  now?: Time;
  /** How long, in real time, `advance` waits for a running job before it moves the clock past it. Default 2 s. */
  patience?: Duration;
}

/** A job as it was stored. What does not apply to it is left out. */
export interface TestJob {
  id: string;
  name: string;
  /** As its handler would get them, before any schema. */
  args: AnyArgs;
  queue: string;
  priority: number;
  /** When it is first due, if it was given a time. */
  runAt?: Date;
  /** In seconds. */
  period?: number;
  cron?: string;
  tz?: string;
  node?: string;
  group?: string;
  tags?: string[];
  /** The id of the job that spawned it. */
  parent?: string;
}

/** One attempt of a job. */
export interface TestRun {
  id: string;
  name: string;
  /** As they were when it started. */
  args: AnyArgs;
  attempt: number;
  startedAt: Date;
  /** `waiting`: it was set aside in `ctx.sleep` or `ctx.waitFor`, and the same attempt goes on in a later run. */
  outcome: 'completed' | 'retrying' | 'waiting' | 'paused' | 'failed' | 'cancelled';
  /** As a feedback would get it. */
  result?: AnyResult;
  /** What it threw, or why its result could not be kept. */
  error?: Error;
  /** Why it paused. */
  reason?: string;
}

export interface TestReactor extends AsyncDisposable {
  /** The jobs stored so far, oldest first, whether or not they have run. A duplicate adds none. */
  enqueued(job?: string | { readonly name: string }): TestJob[];
  /** Empties the list of `enqueued`. The jobs themselves stay. */
  clear(): void;
  /**
   * Runs all that is ready, and all that this makes ready, and calls their feedbacks. The clock stands still. Resolves
   * with the runs that ended since the last `drain` or `advance`; a job that fails does not make it reject.
   */
  drain(): Promise<TestRun[]>;
  /** Moves the clock on, and drains at each moment at which something falls due, the first and the last included. */
  advance(duration: Duration): Promise<TestRun[]>;
  /** The time on its clock. */
  now(): Date;
  /** Aborts running jobs, drops all others, and gives `JR` back. */
  stop(): Promise<void>;
}
