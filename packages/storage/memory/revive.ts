// Retrying a finished job by hand.
import { errorText, isFinal } from '../../core/index.ts';
import type { Db } from './db.ts';
import { childrenOf, countOffChild, forgetChildren, parentOf } from './finish.ts';
import { countAtGate, countsAsDone, gatesFedBy } from './gates.ts';
import type { Job } from './job.ts';
import { makeReady } from './queueing.ts';
import { isNeeded, needsOf } from './retention.ts';
import { clearSteps } from './waits.ts';

/**
 * The job starts over with fresh attempts. It keeps its steps unless it had completed. If only its children failed, it
 * waits for them again, and does not run. Returns whether it could be retried.
 */
export function revive(db: Db, job: Job): boolean {
  const { status } = job;
  if ((status.gated && !canAwaitNeeds(job)) || !retakeKey(db, job)) return false;
  unsettle(db, job);
  if (status.state === 'completed') clearSteps(job);
  status.failures = status.crashes = status.finishedAt = status.retain = status.discarded = undefined;
  status.attemptStart = status.sleptUntil = undefined;
  // A dependent that has been let in may read the result at any time.
  if (!isNeeded(job)) status.result = undefined;
  if (status.generation === undefined) forgetChildren(job);
  else retryChildren(db, job);
  status.pending = status.ownEnding;
  status.ownEnding = undefined;
  job.isReplicated = false;
  if (status.gated || status.pending) db.move(job, 'waiting');
  else makeReady(db, job);
  db.changed(job);
  return true;
}

/** Whether a job that ended before its prerequisites let it start may yet be let in by them. */
function canAwaitNeeds({ status, links }: Job): boolean {
  return status.holdsNeeds === true && links!.gates[0]![1] >= 0;
}

/** False if a twin has the job's unique key. */
function retakeKey(db: Db, job: Job): boolean {
  const { key, debounce } = job.spec;
  if (key === undefined || debounce) return true;
  if (db.keyHolders.has(key)) return false;
  db.keyHolders.set(key, job);
  job.status.holdsKey = true;
  return true;
}

/** Has its dependents, its prerequisites and its parent count it as unfinished again. */
function unsettle(db: Db, job: Job): void {
  const { status } = job;
  const { state, settled, holdsNeeds } = status;
  if (!settled) return;
  if (status.hasNeeds && !holdsNeeds) status.needsReleased = true;
  status.settled = status.holdsNeeds = undefined;
  // A child from a node of version 0.1 cannot tell which run of its parent it belongs to, so it counts for none.
  if (job.spec.parent !== undefined) status.parentGeneration ??= 'unknown';
  db.followUps.push(() => {
    for (const { dependent, gate } of gatesFedBy(db, job))
      countAtGate(db, dependent, gate, countsAsDone(state, dependent), -1);
    for (const need of holdsNeeds ? needsOf(db, job) : []) {
      if (need.keptFor === 0) continue;
      need.keptFor--;
      need.status.dependents = (need.status.dependents ?? 0) + 1;
      need.isReplicated = false;
      db.changed(need);
    }
    const parent = parentOf(db, job);
    if (parent) countChildAgain(db, parent, state === 'failed');
  });
}

function countChildAgain(db: Db, parent: Job, hadFailed: boolean): void {
  const { status } = parent;
  status.children = (status.children ?? 0) + 1;
  db.changed(parent);
  if (!hadFailed || !status.failedChildren) return;
  status.failedChildren = status.failedChildren - 1 || undefined;
  status.childError = status.failedChildren ? errorText('CHILD_FAILED', 'one of its descendants failed') : undefined;
}

function retryChildren(db: Db, parent: Job): void {
  const { generation } = parent.status;
  // The search for its failed children counts as one more child, so that it cannot end meanwhile.
  parent.status.children = (parent.status.children ?? 0) + 1;
  db.followUps.push(() => {
    const found = childrenOf(db, parent, generation).filter((child) => {
      const { state } = child.status;
      return !isFinal(state) || (state === 'failed' && revive(db, child));
    });
    // This goes behind the follow-ups of the children that were retried.
    db.followUps.push(() => {
      if (parent.list && parent.status.generation === generation) endSearch(db, parent, found.length > 0);
    });
  });
}

/** If the failed children are no longer stored, only running the parent again can make up for them. */
function endSearch(db: Db, parent: Job, hasFound: boolean): void {
  const { status } = parent;
  if (hasFound || !status.failedChildren) return countOffChild(db, parent);
  forgetChildren(parent);
  db.changed(parent);
  if (!status.pending) return;
  status.pending = undefined;
  makeReady(db, parent);
}
