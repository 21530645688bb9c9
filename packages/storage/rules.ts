// Figures and small rules that every storage shares. `redis/lua/lib/rules.lua` repeats the figures.
import { DAY, HOUR, isRecurring, type JobSpec, MINUTE } from '../core/index.ts';
import type { Resolution, Retention, Tally } from './contract.ts';

export const MAIL_LIFE = HOUR;
/** About how many notices one read returns. */
export const MAIL_PAGE = 500;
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
