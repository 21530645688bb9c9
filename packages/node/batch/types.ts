// The public types of `jobBatch`.
import type { Duration, Logger } from '../../core/index.ts';
import type { AnyArgs, JobOptions } from '../types.ts';

/** One job of a batch. */
export interface BatchItem<Args = AnyArgs> {
  readonly id: string;
  readonly args: Args;
  /** From 1. */
  readonly attempt: number;
}

export interface BatchContext {
  readonly name: string;
  /** The name of this node. */
  readonly node: string;
  /** The group of every item. Groups never share a batch. */
  readonly group: string | undefined;
  readonly log: Logger;
  /** Aborts once every item has timed out, been cancelled or been taken from this node. */
  readonly signal: AbortSignal;
}

/** The job options apply to each job, so limits count jobs and not calls. */
export interface BatchOptions<Input = AnyArgs, Args = Input> extends Omit<JobOptions<Input, Args>, 'defer'> {
  /** The most items in one call. Default 100. */
  size?: number;
  /** How long a batch that is not full waits for more jobs. Default 0: it has the jobs of one claim. */
  wait?: Duration;
}
