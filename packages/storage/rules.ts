// Figures and small rules that every storage shares.
import {
  type AttemptRecord,
  DAY,
  type ErrorText,
  HOUR,
  isRecurring,
  type JobSpec,
  type JobStatus,
  mayEncodeArgsLater,
  MINUTE,
  type NewJob,
} from '../core/index.ts';
import type { Command, Feature, FeatureCommand, Notice, Report, Resolution, Retention, Tally } from './contract.ts';

/** Those of the built-in storages. */
export const FEATURES: readonly Feature[] = ['transitions', 'waits', 'steering'];
/** A job holds this many unread messages, and takes no more once they have this many bytes. */
export const MAX_UNREAD = 1000;
export const MAX_UNREAD_BYTES = 32 * 2 ** 20;
export const MAIL_LIFE = HOUR;
/** For each job name, this many failures that storage decided on wait for a node to hear them, and for this long. */
export const MAX_UNHEARD = 100_000;
export const UNHEARD_LIFE = 7 * DAY;
/** How long storage remembers that a distributor ignores a recurring job's notices. It covers a monthly job. */
export const UNACKED_LIFE = 35 * DAY;
/** About how many notices one read returns. */
export const MAIL_PAGE = 500;
/** An exchange, a claim or a read takes no more jobs or notices once it has this many bytes of them. */
export const PAGE_BYTES = 4 * 2 ** 20;
/** An exchange carries up to this many reports, and as many new jobs, so that no script runs long. */
export const JOBS_PER_EXCHANGE = 1000;
export const MAX_ATTEMPT_RECORDS = 10;
export const HISTORY_LIFE = 7 * DAY;
export const BUCKET: Record<Resolution, number> = { minute: MINUTE, hour: HOUR };
/** How long a node's connection may be closed before it counts as dead. */
export const CLOSED_GRACE = 2000;
/** With no node heard for this long, storage was away or all nodes were, so every lease starts afresh. */
export const OUTAGE = 1500;
/** A start counts against a rate limit from when its node confirms it. Until then it is taken to be this far off. */
export const UNCONFIRMED_START = 5000;
export const DEFAULT_RETENTION: Retention = { completed: true, cancelled: true, failed: false };

export const LABELS = {
  tag: (tag: string): string => `t${tag}`,
  flow: (flow: string): string => `f${flow}`,
  parent: (parent: string): string => `p${parent}`,
  recurring: 'r',
};

export function labelsOf(spec: JobSpec): string[] {
  const labels = spec.tags?.map(LABELS.tag) ?? [];
  if (spec.flow !== undefined) labels.push(LABELS.flow(spec.flow));
  if (spec.parent !== undefined) labels.push(LABELS.parent(spec.parent));
  if (isRecurring(spec)) labels.push(LABELS.recurring);
  return labels;
}

/** The status, with one more failed attempt. */
export function withFailure(status: JobStatus, attempt: AttemptRecord, error: ErrorText | undefined): JobStatus {
  const attempts = [...(status.attempts ?? []), attempt].slice(-MAX_ATTEMPT_RECORDS);
  return { ...status, failures: (status.failures ?? 0) + 1, error, attempts };
}

/** The `Command` union is frozen, so that a storage which was written against it still compiles. */
export const asCommand = (command: FeatureCommand): Command => command as unknown as Command;

export function bytesOfJobs(jobs: NewJob[] = []): number {
  let bytes = 0;
  for (const { args } of jobs) bytes += args.length;
  return bytes;
}

/** The size of the users' values in a report. Args that are encoded on demand count as they were claimed. */
export function bytesOfReport(report: Report): number {
  switch (report.type) {
    case 'end': {
      const { ending, job, spawns } = report;
      const args = job && mayEncodeArgsLater(job.spec) ? job.args : (ending.args ?? '');
      return (ending.result ?? ending.error ?? '').length + args.length + bytesOfJobs(spawns);
    }
    case 'step':
      return (report.step.value ?? '').length + bytesOfJobs(report.spawns);
    case 'progress':
      return report.value.length;
    case 'retry':
    case 'pause':
      return (report.error ?? '').length;
    default:
      return 0;
  }
}

export function bytesOfNotice({ value = '', error = '', args = '' }: Notice): number {
  return value.length + error.length + args.length;
}

/** Whether more notices may wait behind those that one read of mail returned. */
export function isFullPage(notices: Notice[]): boolean {
  // Stored notices are somewhat larger than their values, and a custom storage need give no more than 250.
  return (
    notices.length >= MAIL_PAGE / 2 || notices.reduce((sum, each) => sum + bytesOfNotice(each), 0) >= PAGE_BYTES / 8
  );
}

export function emptyTally(name: string): Tally {
  return { name, completed: 0, failed: 0, retried: 0, runs: 0, waitSum: 0, runSum: 0, waitMax: 0, runMax: 0 };
}

export function addTally(total: Tally, more: Tally): Tally {
  total.completed += more.completed;
  total.failed += more.failed;
  total.retried += more.retried;
  total.runs += more.runs;
  total.waitSum += more.waitSum;
  total.runSum += more.runSum;
  total.waitMax = Math.max(total.waitMax, more.waitMax);
  total.runMax = Math.max(total.runMax, more.runMax);
  return total;
}
