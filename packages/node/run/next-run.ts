import { isRecurring, nextSlot } from '../../core/index.ts';
import type { ClaimedJob } from '../../storage/index.ts';

/** When a recurring job is next due, after the run that began at `startedAt`. Undefined for any other job. */
export function nextRunAt({ spec, status }: ClaimedJob, startedAt: number): number | undefined {
  return isRecurring(spec) ? nextSlot(spec, status?.slot ?? startedAt, startedAt) : undefined;
}
