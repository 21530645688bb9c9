// How long finished jobs stay. A rule is true to remove them, false to keep them, or `{ after, keep }`.
import { type Ending, type FinalState, isFinal } from '../../core/index.ts';
import type { Retention } from '../contract.ts';
import type { Db } from './db.ts';
import type { Job } from './job.ts';

type Rule = Retention[FinalState];

export const isNeeded = (job: Job): boolean => !!job.status.dependents || job.keptFor > 0;

/**
 * Whether a job that ends keeps its prerequisites from removal, for a retry by hand. Completed jobs that are kept up to
 * a count do not, or the count would not hold.
 */
export function keepsInputs(db: Db, { spec }: Job, { state, retain }: Ending): boolean {
  if (retain || spec.keep !== undefined) return true;
  const rule = db.retention[state];
  return rule === false || (rule !== true && (rule.keep === undefined || state !== 'completed'));
}

/** Those of a job's prerequisites that are stored. An id may have been used again by a job outside the flow. */
export function needsOf(db: Db, job: Job): Job[] {
  const needs = (job.links?.needs ?? []).map((id) => db.jobs.get(id));
  return needs.filter((need): need is Job => need !== undefined && need.spec.flow === job.spec.flow);
}

/** Removes a job, and lets go of the prerequisites that it held. */
export function discard(db: Db, job: Job): void {
  db.remove(job);
  if (!job.status.holdsNeeds) return;
  // They are looked up at once: a job that leaves for another storage may be back, with them, before the follow-up.
  const needs = needsOf(db, job);
  db.followUps.push(() => {
    for (const need of needs) {
      if (need.keptFor === 0 || !need.list) continue;
      need.keptFor--;
      applyRetention(db, need);
    }
  });
}

/** Removes a finished job, or sets how long it stays, once no other needs it. */
export function applyRetention(db: Db, job: Job): void {
  const { state, dependents, retain, discarded } = job.status;
  if (dependents || !isFinal(state)) return;
  db.observer?.dropped(job);
  if (job.keptFor > 0) return;
  if (discarded) return discard(db, job);
  if (retain) return;
  const rule = job.spec.keep === undefined ? db.retention[state] : { after: job.spec.keep };
  if (rule === true) return discard(db, job);
  if (rule === false) return;
  if (rule.after !== undefined) db.setTimer(job, 'purge', job.status.finishedAt! + rule.after, () => discard(db, job));
  if (rule.keep === undefined) return;
  db.kept[state].add(job);
  // The trim waits for the end of the exchange: if this job is removed before then, it must displace no older one.
  if (!db.trimming.has(state)) db.followUps.push(() => trim(db, state));
  db.trimming.set(state, rule.keep);
}

function trim(db: Db, state: FinalState): void {
  const kept = db.kept[state];
  const keep = db.trimming.get(state)!;
  db.trimming.delete(state);
  for (const oldest of kept) {
    if (kept.size <= keep) break;
    discard(db, oldest);
  }
}

const isSameRule = (a: Rule, b: Rule): boolean =>
  typeof a === 'object' && typeof b === 'object' ? a.after === b.after && a.keep === b.keep : a === b;

/**
 * Takes on the rules of a node that joins. A changed rule covers the jobs that are kept already, unless it is only a
 * default: a node that was started without its settings must remove nothing.
 */
export function adoptRetention(db: Db, chosen: FinalState[] = []): void {
  for (const state of ['completed', 'failed', 'cancelled'] as const) {
    const rule = db.retention[state];
    if (isSameRule(rule, db.fleetRetention[state]) || (rule !== false && !chosen.includes(state))) continue;
    db.kept[state].clear();
    for (let job = db.lists[state].first, next = job?.next; job; job = next, next = job?.next) {
      db.clearTimer(job, 'purge');
      applyRetention(db, job);
    }
  }
  db.fleetRetention = db.retention;
}
