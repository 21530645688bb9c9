// The end of a job, and all that follows from it: for its watchers, its dependents, its parent and its children.
import {
  decodeError,
  type Ending,
  type ErrorCode,
  type ErrorText,
  errorText,
  type FinalState,
  isFinal,
} from '../../core/index.ts';
import { emptyTally, LABELS } from '../rules.ts';
import type { Db } from './db.ts';
import { countAtGate, countsAsDone, gatesFedBy } from './gates.ts';
import type { Job } from './job.ts';
import { notify, watchersOf } from './notify.ts';
import { enqueue } from './queueing.ts';
import { applyRetention, discard, isNeeded, keepsInputs, needsOf } from './retention.ts';
import { endRun } from './schedules.ts';
import type { FailedJob } from './unheard.ts';

type Cause = FinalState | 'destroyed';
const HOW: Record<Cause, string> = {
  completed: 'completed',
  failed: 'failed',
  cancelled: 'was cancelled',
  destroyed: 'was destroyed',
};

/** The end of a run, once its children have ended too. A recurring job goes on; any other finishes. */
export function conclude(db: Db, job: Job, own: Ending): void {
  const { status } = job;
  let ending = own;
  if (status.childError !== undefined && own.state === 'completed') {
    ending = { state: 'failed', error: status.childError, args: own.args, next: own.next };
    status.ownEnding = own;
    noteOwnFailure(db, job, status.childError);
  } else if (own.uncounted) {
    db.history.add({ ...emptyTally(job.spec.name), completed: 1 }, db.now);
  }
  if (ending.next !== undefined || status.replacement) endRun(db, job, ending);
  else finish(db, job, ending);
}

/** `cause` is 'destroyed' for a job that ends as cancelled on its way to removal. */
function finish(db: Db, job: Job, ending: Ending, cause: Cause = ending.state): void {
  const { status } = job;
  if (job.spec.replyTo !== undefined || job.spec.watchers || status.watchers) {
    for (const watcher of watchersOf(job)) notify(db, job, watcher, ending);
    status.watchers = undefined;
  }
  if (job.links || job.spec.parent !== undefined) settle(db, job, ending, cause);
  if (status.generation !== undefined || status.children !== undefined) leaveChildren(db, job, cause);
  if (!isNeeded(job) && !ending.retain && job.spec.keep === undefined && db.retention[ending.state] === true)
    return discard(db, job);

  db.releaseKey(job);
  db.limiter.release(job);
  db.clearTimer(job, 'expiry');
  // A dependent that an earlier run let in still needs that run's result.
  const keepsResult = ending.state !== 'completed' && isNeeded(job);
  status.result = ending.result ?? (keepsResult ? status.result : undefined);
  status.error = ending.error ?? status.error;
  status.retain = ending.retain;
  status.finishedAt = db.now;
  status.dueAt = status.expiresAt = status.pending = status.replacement = status.pauseReason = undefined;
  status.solo = status.untried = status.waitsFor = status.schedulePaused = status.betweenRuns = undefined;
  db.move(job, ending.state);
  db.changed(job);
  applyRetention(db, job);
}

/** Storage decided on this failure, so it is counted here, and waits for a node to run its hook. */
export function noteOwnFailure(db: Db, job: FailedJob, error: ErrorText): void {
  db.history.add({ ...emptyTally(job.spec.name), failed: 1 }, db.now);
  db.unheard.add(job, error, db.now);
  db.wakeOthers = true;
}

/** A failure that storage decides on. */
export function fail(db: Db, job: Job, code: ErrorCode, message: string): void {
  const error = errorText(code, message);
  noteOwnFailure(db, job, error);
  finish(db, job, { state: 'failed', error });
}

export function cancel(db: Db, job: Job, message: string, cause: 'cancelled' | 'destroyed' = 'cancelled'): void {
  revoke(db, job);
  const error = errorText(cause === 'destroyed' ? 'JOB_DESTROYED' : 'JOB_CANCELLED', message);
  finish(db, job, { state: 'cancelled', error }, cause);
}

/** Takes a running job from its node. The handler goes on for a while, so the job's permit passes to the node. */
function revoke(db: Db, { id, owner, status }: Job): void {
  if (!owner) return;
  owner.revoked.push(id);
  db.wakeOthers = true;
  if (!owner.stopping || status.permit === undefined) return;
  owner.stopping.push({ id, permit: status.permit });
  status.permit = status.ordered = undefined;
}

/** Tells a job's dependents, prerequisites and parent that it has ended. */
function settle(db: Db, job: Job, ending: Ending, cause: Cause): void {
  const { status } = job;
  if (status.settled) return;
  status.settled = true;
  const hasNeeds = status.hasNeeds && !status.needsReleased;
  const holdsNeeds = hasNeeds && keepsInputs(db, job, ending);
  if (holdsNeeds) status.holdsNeeds = true;
  db.followUps.push(() => {
    for (const { dependent, gate } of gatesFedBy(db, job)) feed(db, dependent, gate, job, cause);
    for (const need of hasNeeds ? needsOf(db, job) : []) {
      if (!need.status.dependents) continue;
      need.status.dependents--;
      if (holdsNeeds) need.keptFor++;
      db.changed(need);
      applyRetention(db, need);
    }
    if (job.spec.parent !== undefined) childEnded(db, job, ending);
  });
}

/** Counts the end of `need` at one of a dependent's gates, which may start, fail or cancel that dependent. */
function feed(db: Db, job: Job, gate: number, need: Job, cause: Cause): void {
  const isDone = countsAsDone(cause, job);
  if (isDone && cause === 'failed') need.status.isInput = true;
  if (!countAtGate(db, job, gate, isDone, 1)) return;
  if (isDone) job.status.gated = undefined;
  if (job.status.state !== 'waiting') return;
  const message = `its prerequisite ${need.spec.name} (${need.id}) ${HOW[cause]}`;
  if (isDone) enqueue(db, job);
  else if (cause === 'cancelled') cancel(db, job, message);
  else fail(db, job, 'NEED_FAILED', message);
}

/** A child's parent, if that is still in the run which spawned it. */
export function parentOf(db: Db, { spec, status }: Job): Job | undefined {
  const parent = spec.parent === undefined ? undefined : db.jobs.get(spec.parent);
  return parent?.status.generation === status.parentGeneration ? parent : undefined;
}

function childEnded(db: Db, child: Job, ending: Ending): void {
  const parent = parentOf(db, child);
  if (!parent?.status.children) return;
  const { status } = parent;
  if (ending.state === 'failed') {
    const { code, message } = decodeError(ending.error ?? '') as Error & { code?: string };
    // A failure far down is named once, so that the text does not grow with each generation.
    const text = code === 'CHILD_FAILED' ? message : `its descendant ${child.spec.name} (${child.id}) failed`;
    status.childError ??= errorText('CHILD_FAILED', text);
    status.failedChildren = (status.failedChildren ?? 0) + 1;
  }
  countOffChild(db, parent);
}

export function countOffChild(db: Db, parent: Job): void {
  const { status } = parent;
  status.children!--;
  db.changed(parent);
  const { pending } = status;
  if (status.children || !pending) return;
  status.pending = undefined;
  conclude(db, parent, pending);
}

/** Its earlier children no longer count for it, whatever becomes of them. */
export function forgetChildren({ status }: Job): void {
  status.children = status.failedChildren = status.childError = status.generation = status.ownEnding = undefined;
}

/** The stored children of one run of a job. */
export function childrenOf(db: Db, { id }: Job, generation: string | undefined): Job[] {
  const children = Array.from(db.labels.get(LABELS.parent(id)) ?? []);
  return children.filter(({ status }) => generation === undefined || status.parentGeneration === generation);
}

/** For a parent that finishes: its unfinished children are cancelled. */
function leaveChildren(db: Db, job: Job, cause: Cause): void {
  const { children, failedChildren, generation } = job.status;
  // A failed parent remembers its failed children, so that a retry by hand can go on from them.
  if (children || cause !== 'failed' || !failedChildren) forgetChildren(job);
  if (!children) return;
  db.followUps.push(() => {
    for (const child of childrenOf(db, job, generation)) {
      if (!isFinal(child.status.state)) cancel(db, child, `its parent ${job.spec.name} (${job.id}) ${HOW[cause]}`);
    }
  });
}
