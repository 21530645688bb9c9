// Keeps one bad job from using up its neighbours' attempts: retries go in ever smaller calls, and in the end alone.
import type { Run } from '../run/run.ts';
import { isSuspect } from '../run/suspects.ts';

/**
 * Into how many calls this run's batch is split: 1 on a first attempt, then 2, 4 and so on. It is `Infinity` for a run
 * that goes alone and at once: a last retry, or a crash suspect, whose trial must show what that one job does.
 */
export function partsFor({ job, definition, facts: { attempt }, services }: Run): number {
  const maxAttempts = job.spec.maxAttempts ?? definition?.maxAttempts ?? services.config.maxAttempts;
  const isLastRetry = attempt > 1 && attempt >= maxAttempts;
  return isLastRetry || isSuspect(job) ? Infinity : 2 ** (attempt - 1);
}

/** Cuts `all` into at most `parts` pieces, in order. */
export function split<T>(all: T[], parts: number): T[][] {
  const length = Math.max(Math.ceil(all.length / parts), 1);
  const pieces: T[][] = [];
  for (let start = 0; start < all.length; start += length) pieces.push(all.slice(start, start + length));
  return pieces;
}
