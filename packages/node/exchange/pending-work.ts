// What a `ShardBuffer` gathers for one exchange, and how that is cut down to what one exchange may carry.
import type { BatchReceipt } from '../../core/index.ts';
import {
  type Batch,
  bytesOfJobs,
  bytesOfReport,
  type Command,
  JOBS_PER_EXCHANGE,
  PAGE_BYTES,
  type Report,
  type Request,
} from '../../storage/index.ts';

export interface PendingWork {
  /** New jobs. */
  batches: PendingBatch[];
  /** What has happened to the jobs that this node runs. */
  reports: Report[];
  /** From a monitor that reaches storage through this node: cancel, retry and the like. */
  commands: Array<{ commands: Command[]; onAnswers: (answers: boolean[]) => void }>;
  /** The notices that distributors have received. */
  acks: NonNullable<Request['acks']>;
  /** Each waits until storage has the first `reportsBefore` of `reports`. */
  flushWaiters: Array<{ reportsBefore: number; resolve: () => void }>;
  /** Make the exchange even if there is nothing to carry or claim. */
  forced: boolean;
  /** Send the node's profile. */
  join: boolean;
  /** Send the ids of all the jobs that the node has, so that storage takes back any others that it lists as ours. */
  reconcile: boolean;
  /** Have storage look for dead nodes. History goes along. */
  patrol: boolean;
}

interface PendingBatch {
  batch: Batch;
  onReceipt: (receipt: BatchReceipt) => void;
}

export function noWork(): PendingWork {
  return {
    batches: [],
    reports: [],
    commands: [],
    acks: [],
    flushWaiters: [],
    forced: false,
    join: false,
    reconcile: false,
    patrol: false,
  };
}

export function needsExchange({ forced, batches, reports, commands, acks, flushWaiters }: PendingWork): boolean {
  return forced || reports.length + batches.length + commands.length + acks.length + flushWaiters.length > 0;
}

/**
 * Removes from `work` whatever is over an exchange's budget of jobs and bytes, and returns that. Reports and batches
 * share the bytes, and `reportsFirst` says which of them choose first.
 */
export function takeExcess(work: PendingWork, reportsFirst: boolean): PendingWork {
  const excess = noWork();
  const used = { bytes: 0 };
  if (reportsFirst) excess.reports = takeOverBudget(work.reports, used, jobsInReport, bytesOfReport);
  excess.batches = takeOverBudget(work.batches, used, jobsInBatch, bytesOfBatch);
  if (!reportsFirst) excess.reports = takeOverBudget(work.reports, used, jobsInReport, bytesOfReport);
  if (excess.reports.length + excess.batches.length === 0) return excess;

  // A command may be about one of the jobs that stay behind, so it must not overtake them.
  excess.commands = work.commands.splice(0);
  const reportsSent = work.reports.length;
  const firstToStay = work.flushWaiters.findIndex(({ reportsBefore }) => reportsBefore > reportsSent);
  if (excess.reports.length > 0 && firstToStay >= 0) excess.flushWaiters = work.flushWaiters.splice(firstToStay);
  for (const waiter of excess.flushWaiters) waiter.reportsBefore -= reportsSent;
  return excess;
}

/** Puts the work of a failed exchange back, ahead of what has gathered since. Its batches are refused, not repeated. */
export function putBack(failed: PendingWork, pending: PendingWork): void {
  for (const waiter of pending.flushWaiters) waiter.reportsBefore += failed.reports.length;
  pending.reports = [...failed.reports, ...pending.reports];
  pending.commands = [...failed.commands, ...pending.commands];
  pending.acks = [...failed.acks, ...pending.acks];
  pending.flushWaiters = [...failed.flushWaiters, ...pending.flushWaiters];
  // A storage without `transitions` answers a join with a fresh lease, and does not say that the old one had lapsed. So
  // a join is repeated only if the failed exchange carried it.
  pending.join ||= failed.join;
}

/** Removes the items that do not fit, and returns them. Any item fits an empty exchange, however large it is. */
function takeOverBudget<Item>(
  items: Item[],
  used: { bytes: number },
  jobsIn: (item: Item) => number,
  bytesOf: (item: Item) => number,
): Item[] {
  let jobs = 0;
  for (let index = 0; index < items.length; index++) {
    const bytes = bytesOf(items[index]!);
    jobs += jobsIn(items[index]!);
    const isOverBytes = used.bytes > 0 && used.bytes + bytes > PAGE_BYTES;
    const isOverJobs = index > 0 && jobs > JOBS_PER_EXCHANGE;
    if (isOverBytes || isOverJobs) return items.splice(index);
    used.bytes += bytes;
  }
  return [];
}

function jobsInReport(report: Report): number {
  return 'spawns' in report && report.spawns ? 1 + report.spawns.length : 1;
}

function jobsInBatch({ batch }: PendingBatch): number {
  return batch.jobs.length;
}

function bytesOfBatch({ batch }: PendingBatch): number {
  return bytesOfJobs(batch.jobs);
}
