// What the node's thread (`thread-pool.ts`) and a worker thread (`thread.ts`) say to each other about one `defer` job.
import type { MessagePort } from 'node:worker_threads';
import {
  type ErrorText,
  JobReactorError,
  type NewJob,
  type Payload,
  type StepRecord,
  type RequestedOutcome,
  withRequestedOutcome,
} from '../../core/index.ts';
import type { Wait } from '../../storage/index.ts';
import type { AttemptFacts, ContextSettings } from '../context/host.ts';
import type { Preload } from '../definitions/preload.ts';
import type { ChainOutput } from '../run/chain.ts';
import type { ChildOptions } from '../types.ts';
import type { RedisAccess } from './redis-access.ts';

/** One chain for a worker thread to run. */
export interface Task {
  /** What a new thread loads first: the modules of `--import`, and then the job directory. */
  preloads: Preload[];
  directory: string | undefined;
  redis?: RedisAccess;
  facts: AttemptFacts;
  settings: ContextSettings;
  args: Payload;
  /** For `args.jobItself`. Undefined if that is not wanted. */
  startedAt: number | undefined;
  /** Storage's clock minus the system's. */
  clockOffset: number;
  /** The job has hooks, which run on the node's thread and must see the args as the chain left them. */
  returnsArgs: boolean;
  /** Carries all the messages of this task. */
  port: MessagePort;
}

/** `finalArgs` are the args as the chain left them. */
export type TaskOutcome =
  | { type: 'returned'; output: ChainOutput; finalArgs?: Payload }
  | { type: 'waiting'; wait: Wait; finalArgs?: Payload }
  | { type: 'threw'; error: ErrorText; requestedOutcome?: RequestedOutcome; pausedStep?: string; finalArgs?: Payload };

export interface LogLine {
  type: 'log';
  level: 'debug' | 'info' | 'warn' | 'error';
  fields: Payload;
  message?: string;
}

/** A call of the `ContextHost` that the worker waits for. An `answer` with the same `number` settles it. */
export type HostCall =
  | { type: 'saveStep'; step: StepRecord; spawns: NewJob[] }
  | { type: 'readMessages' }
  | { type: 'enqueue'; name: string; args: Payload; options: ChildOptions };

/** The outcome comes last, on the same port as the rest, so that it overtakes no progress or log line. */
export type FromThread =
  | { type: 'started' }
  /** From a new thread. Any message on `port` has it run its stop hooks, after which it closes the port. */
  | { type: 'hasStopHooks'; port: MessagePort }
  /** The chain has thrown, and the outcome follows once its other steps are stored. */
  | { type: 'throwing'; error: ErrorText; requestedOutcome?: RequestedOutcome; pausedStep?: string }
  | LogLine
  | { type: 'progress'; value: Payload }
  | { type: 'measure'; label: string; value: number }
  | { type: 'reportStep'; step: StepRecord }
  | { type: 'reportWait'; step: StepRecord; reads?: string }
  | (HostCall & { number: number })
  | TaskOutcome;

export type ToThread =
  | { type: 'abort'; reason: ErrorText }
  | { type: 'messaged' }
  | { type: 'answer'; number: number; value?: unknown; error?: ErrorText };

/** Either end may find that a thread cannot load the job. */
export function notInDirectoryError(name: string): Error {
  const message = `the job "${name}" has defer, so a thread must load it: define it in a file of the job directory`;
  return withRequestedOutcome(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}
