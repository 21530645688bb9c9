// What is checked of a `jobBatch` beyond what is checked of any job.
import { check, duration, invalid, show, withRequestedOutcome } from '../../core/index.ts';
import { type Definition, registry } from '../definitions/registry.ts';

export const DEFAULT_BATCH_SIZE = 100;

const NO_THREADS = 'a batch is gathered and called on the main thread; leave defer out, or use job()';

/** The options that `jobBatch` adds to those of `job`, or narrows. */
export const BATCH_FIELDS = {
  size: check.integer(1, 1_000_000),
  wait: duration,
  defer: check.choose<boolean>((value) => (value === true ? refusedDefer : check.boolean)),
};
const refusedDefer = check.never(NO_THREADS);

/** It is fatal, for when an app that lacks the definition has enqueued the job, and a node is first to notice. */
export function deferredBatchError(name: string): Error {
  const error = invalid('defer', `the job ${show(name)} is a jobBatch, and ${NO_THREADS}`);
  return withRequestedOutcome(error, { type: 'fatal' });
}

/** For an enqueue that has `defer`. */
export function refuseIfBatch(name: unknown): void {
  if (typeof name === 'string' && registry.jobs.get(name)?.batch) throw deferredBatchError(name);
}

/** A warning if the job's batches can never fill on a node with this many slots. */
export function batchSizeWarning({ name, batch, limits }: Definition, slots: number): string | undefined {
  if (!batch) return undefined;
  const bounds = [
    { what: 'its concurrency', max: limits?.concurrency ?? Infinity },
    { what: 'its rateLimit.max', max: limits?.rate?.max ?? Infinity },
    { what: "the node's concurrency", max: slots },
  ];
  const { what, max } = bounds.reduce((lowest, bound) => (bound.max < lowest.max ? bound : lowest));
  if (batch.size <= max) return undefined;
  const problem = `${batch.size} is above ${what} of ${max}, which counts jobs and not calls, so no batch will fill`;
  return `jobBatch(${show(name)}).size: ${problem}; lower the size or raise that limit`;
}
