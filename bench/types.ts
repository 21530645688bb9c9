// The shapes that the benchmark's files share. They import them in JSDoc, so nothing here is loaded at run time.
import type { JobReactor } from '../dist/job-reactor/main.js';
import type { Lab } from './harness/lab.mjs';

/** What is measured. `redis` and `memory` are job-reactor on that storage. */
export type System = 'redis' | 'memory' | 'bullmq' | 'bee-queue';

/** A job's args. Other fields make up their size. */
export interface Args {
  /** The job's number, by which the node counts it. */
  index: number;
  /** When a delayed job should start. */
  due?: number;
  text?: string;
}

/** The options that an app's jobs have, and how often. roles/mix.mjs turns it into jobs. */
export interface Mix {
  /** How many job names are sent. */
  names: number;
  /** The nth name has a weight of 1 / n ** skew. At 1, the commonest 3 of 40 names have 43% of the jobs. */
  skew: number;
  /** How many names the node defines, if that is more. */
  defined: number;
  priorities: number;
  /** About how large the args are, as JSON. */
  bytes: number;
  /** The args are mostly one string, such as the body of a mail, and not many small fields. */
  text: boolean;
  /** The shares of jobs that have their own id, have a unique key, are delayed, and fail once. */
  ids: number;
  keys: number;
  delays: number;
  failures: number;
  delayMs: number;
  retryMs: number;
  /** How many of the last completed jobs are kept. */
  kept: number;
}

export interface MixJob {
  name: string;
  args: Args;
  priority?: number;
  id?: string;
  key?: string;
  delay?: number;
}

/** What a workload asks of a system's adapter. */
export interface AdapterOptions {
  /** The app awaits results. */
  results?: boolean;
  /** The app sends delayed jobs. */
  delays?: boolean;
  mix?: Mix;
  /** How many names `work-N` the node defines. */
  names?: number;
  /** The node defines the jobs of the `batches` workload. */
  writes?: boolean;
  shards?: number;
  /** The app writes straight to Redis, with no link to a node. */
  unlinked?: boolean;
  /** `user:password` for Redis. */
  login?: string;
}

export interface LabOptions extends AdapterOptions {
  redisArgs?: string[];
  /** Starts a Cluster of this many masters in place of one server. */
  masters?: number;
}

/** What an adapter is given. */
export interface Setup extends AdapterOptions {
  /** Absent on memory storage. */
  redisPort?: number;
  cluster: boolean;
  /** Where a job-reactor app listens for its nodes. */
  port: number;
}

export interface NodeOptions {
  concurrency: number;
  /** How many nodes to start in the one process. */
  nodes?: number;
  threads?: number;
  /** How long each job sleeps, in milliseconds. */
  wait?: number;
}

/** `attempt` counts from 1, and only an adapter that runs mixes gives it. */
export type Handler = (args: Args, attempt?: number) => Promise<number>;

/** The enqueuing side of a system. A workload lists only systems that have the optional members it uses. */
export interface App {
  add(args: Args): Promise<unknown>;
  addMany(list: Args[]): Promise<unknown>;
  addAt(args: Args, at: number): Promise<unknown>;
  call(args: Args): Promise<unknown>;
  unfinished(): Promise<number>;
  addJob?(job: MixJob): Promise<unknown>;
  callJob?(job: MixJob): Promise<unknown>;
  completed?(): Promise<number>;
  awaitNodes?(count: number): Promise<void>;
  reactor?: JobReactor;
}

/** A module in systems/. */
export interface Adapter {
  openApp(setup: Setup): Promise<App>;
  startNode(setup: Setup & NodeOptions, handler: Handler): Promise<{ stop(): Promise<unknown> } | void>;
}

/** The jobs numbered from `from`, `count` of them. */
export interface Range {
  from: number;
  count: number;
}

/** What the app's commands take besides a `Range`. Each command reads only some. */
export interface SendOptions {
  inFlight?: number;
  bytes?: number;
  due?: number;
  gap?: number;
  names?: number;
  groups?: number;
}

/** What one round measured, by the keys of its workload's rows. */
export type Figures = Record<string, number | undefined>;

/**
 * The ratio that one system's figure should have to another's, as in `{ redis: { bullmq: 5 } }`. It is a floor for
 * rates, and a ceiling for other units.
 */
export type Targets = Partial<Record<System, Partial<Record<System, number>>>>;

/** One line of the report. A race has `targets`, and any other workload `atLeast` or `atMost`. */
export interface Row {
  key: string;
  title: string | ((jobs: number) => string);
  unit: string;
  targets?: Targets;
  atLeast?: number;
  atMost?: number;
}

/** A workload as it is written. workloads/index.mjs fills in what it leaves out. */
export interface WorkloadSpec {
  name: string;
  /** For `--help`. */
  about: string;
  rows: Row[];
  /** Runs one round on one system. */
  run(lab: Lab, jobs: number): Promise<Figures>;
  systems?: System[];
  rounds?: number;
  /** Its size, as a multiple of `--jobs`. */
  scale?: number;
}

export interface Workload extends Required<WorkloadSpec> {
  /** Whether it is reported against the peers. */
  race: boolean;
}

/** CPU microseconds a job, for `app`, `node` and `redis`. */
export type Cpu = Record<string, number>;

export interface Result {
  jobs: number;
  machine: string;
  /** One sample for each round, with the CPU of each timed phase. */
  samples: Partial<Record<System, Array<{ figures: Figures; cpu: Record<string, Cpu> }>>>;
  failures: Partial<Record<System, string>>;
}

/** By the workload's name. */
export type Results = Record<string, Result>;
