// The jobs that this process defines. `define.ts` fills the registry; nodes, their threads and the test kit read it.
//
// A job file may load another copy of this package than its node did, as when jr-node is installed globally. So the
// registry is a global, and every version of the package must agree on the field names in this file.
import type { EnqueueOptions, Limits, RedisSettings, RetryDelay } from '../../core/index.ts';
import type { BatchContext, BatchItem } from '../batch/types.ts';
import type { Callback, Errback, Handler, Hooks, Schema } from '../types.ts';

/** A job's handler, with its checked options. */
export interface Definition {
  name: string;
  handler: Handler;
  /** Set for a `jobBatch`. A node then puts a `handler` of its own in place of the one above. */
  batch?: { size: number; wait: number; handler: (items: BatchItem[], ctx: BatchContext) => unknown };
  args?: Schema;
  maxAttempts?: number;
  timeout?: number;
  backoff?: RetryDelay;
  defer?: boolean;
  hooks?: Hooks;
  onFailure?: 'fail' | 'pause';
  limits?: Limits;
  defaults?: EnqueueOptions;
  /** The file and line that defined the job. */
  site: string;
  /** Absent on a job that version 0.1 or a framework's decorator has defined. */
  callSite?: CallSite;
  /** Another file has defined this name too, through the same wrapper. A node refuses to start with this error. */
  clash?: Error | undefined;
  /** A warning about a likely mistake in the options, for a node to log as it starts. */
  optionsWarning: string | undefined;
  chain: Chain;
}

/** Where the app called `job` or one of its kind. */
export interface CallSite {
  /** As errors quote it. */
  text: string;
  /** Absent if this package is in the app's bundle. */
  source?: { file: string; line: number; savedAt: number | undefined };
  /** If the call is in a function, such as a wrapper of `job`: the outermost line of the app that led to it. */
  caller?: { text: string; file: string } | undefined;
  inSplitBundle: boolean;
  /** The same object for all calls in one stretch of synchronous code. */
  turn: object;
}

/** A callback or an errback. */
export interface Link<Run> {
  label: string | undefined;
  run: Run;
  /** The file that added it, if that is known. */
  file?: string | undefined;
  /** It was added before its job was reloaded, so its file may be about to add it again. */
  replaceable?: boolean;
}

/** What runs after a job's handler: the callbacks if it returned, and the errbacks if it or a callback threw. */
export interface Chain {
  callbacks: Array<Link<Callback>>;
  errbacks: Array<Link<Errback>>;
  /** The file and line that first named the job. */
  site: string;
}

interface Registry {
  jobs: Map<string, Definition>;
  /** By job name. Kept apart from `jobs`, since the file that adds a callback may load before the job's own. */
  chains: Map<string, Chain>;
  /** Called after each new definition. Every running node has one here. */
  listeners: Set<() => void>;
  /** The files that have defined something, whichever loader ran them. */
  files: Set<string>;
  /** True on the worker threads that run `defer` jobs. */
  deferred?: boolean;
  /** On such a thread: the node's `redis` setting, and the storage that it is for. */
  nodeRedis?: { url: string; settings: RedisSettings };
}

const KEY = Symbol.for('job-reactor.definitions.1');
const globals = globalThis as { [KEY]?: Registry };
globals[KEY] ??= { jobs: new Map(), chains: new Map(), listeners: new Set(), files: new Set() };

export const registry: Registry = globals[KEY];
