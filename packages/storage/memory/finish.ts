// The end of a job, and all that follows from it: for its watchers, its dependents, its parent and its children.
import {
  decodeError,
  decodeSpec,
  type Ending,
  type ErrorCode,
  errorText,
  feedGate,
  type FinalState,
  isFinal,
} from '../../core/index.ts';
import { emptyTally, LABELS } from '../rules.ts';
import type { Db } from './db.ts';
import { Job } from './job.ts';
import { notify, watchersOf } from './notify.ts';
import { enqueue } from './queueing.ts';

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
  if (status.childError !== undefined) {
    if (own.state === 'completed')
      ending = { state: 'failed', error: status.childError, args: own.args, next: own.next };
    status.childError = undefined;
  }
  if (ending.next === undefined && !status.replacement) return finish(db, job, ending);

  for (const watcher of watchersOf(job)) notify(db, job, watcher, ending, true);
  const staying = status.watchers?.filter(({ once }) => !once);
  status.watchers = staying?.length ? staying : undefined;
  if (status.replacement) return replace(db, job, status.replacement);
  if (ending.state === 'completed' && ending.args !== undefined && ending.args !== job.args) {
    job.args = ending.args;
    job.isReplicated = false;
  }
  const { state, watchers, holdsKey, node, startedAt, attempts } = status;
  const { next, error } = ending;
  job.status = {
    state,
    watchers,
    holdsKey,
    node,
    startedAt,
    attempts,
    error,
    finishedAt: db.now,
    slot: next,
    dueAt: next,
  };
  job.steps = undefined;
  enqueue(db, job);
}

/** Swaps a schedule for its changed declaration. */
export function replace(db: Db, old: Job, declaration: { spec: string; args: string }): void {
  const spec = decodeSpec(declaration.spec);
  const job = new Job({ id: old.id, spec, args: declaration.args }, db.keysOf(spec), db.now);
  const dueAt = spec.runAt ?? db.now + (spec.delay ?? 0);
  job.status = { state: 'ready', dueAt, slot: dueAt, watchers: old.status.watchers };
  job.replicatedTo = old.replicatedTo;
  db.remove(old);
  db.register(job);
  enqueue(db, job);
}

/** `cause` is 'destroyed' for a job that ends as cancelled on its way to removal. */
export function finish(db: Db, job: Job, ending: Ending, cause: Cause = ending.state): void {
  const { status } = job;
  if (job.spec.replyTo !== undefined || job.spec.watchers || status.watchers) {
    for (const watcher of watchersOf(job)) notify(db, job, watcher, ending);
    status.watchers = undefined;
  }
  if (job.links || job.spec.parent !== undefined) settle(db, job, ending, cause);
  if (status.children) cancelChildren(db, job, cause);
  if (!status.dependents && !ending.retain && job.spec.keep === undefined && db.retention[ending.state] === true)
    return db.remove(job);

  db.releaseKey(job);
  db.limiter.release(job);
  db.clearTimer(job, 'expiry');
  status.result = ending.result;
  status.error = ending.error ?? status.error;
  status.retain = ending.retain;
  status.finishedAt = db.now;
  status.dueAt = status.expiresAt = status.pending = status.replacement = status.pauseReason = status.solo = undefined;
  db.move(job, ending.state);
  db.changed(job);
  retire(db, job);
}

/** A failure that storage decides on. Nodes count the others. */
export function fail(db: Db, job: Job, code: ErrorCode, message: string): void {
  db.history.add({ ...emptyTally(job.spec.name), failed: 1 }, db.now);
  finish(db, job, { state: 'failed', error: errorText(code, message) });
}

export function cancel(db: Db, job: Job, message: string, cause: 'cancelled' | 'destroyed' = 'cancelled'): void {
  if (job.owner) {
    job.owner.revoked.push(job.id);
    db.wakeOthers = true;
  }
  finish(
    db,
    job,
    { state: 'cancelled', error: errorText(cause === 'destroyed' ? 'JOB_DESTROYED' : 'JOB_CANCELLED', message) },
    cause,
  );
}

/** Removes a finished job, or sets how long it stays, once no other needs it. */
function retire(db: Db, job: Job): void {
  const { state, dependents, retain } = job.status;
  if (dependents || !isFinal(state)) return;
  db.observer?.dropped(job);
  if (retain) return;
  const rule = job.spec.keep === undefined ? db.retention[state] : { after: job.spec.keep };
  if (rule === true) return db.remove(job);
  if (rule === false) return;
  if (rule.after !== undefined) db.setTimer(job, 'purge', job.status.finishedAt! + rule.after, () => db.remove(job));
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
    db.remove(oldest);
  }
}

/** Tells a job's dependents, prerequisites and parent that it has ended. */
function settle(db: Db, job: Job, ending: Ending, cause: Cause): void {
  if (job.status.settled) return;
  job.status.settled = true;
  const relative = (id: string): Job | undefined => {
    const other = db.jobs.get(id);
    return other?.spec.flow === job.spec.flow ? other : undefined;
  };
  db.followUps.push(() => {
    for (const [id, gate] of job.links?.feeds ?? []) feed(db, relative(id), gate, job, cause);
    for (const id of job.links?.needs ?? []) releaseNeed(db, relative(id));
    if (job.spec.parent !== undefined) childEnded(db, db.jobs.get(job.spec.parent), job, ending);
  });
}

/** Counts the end of `need` at one of a dependent's gates, which may start, fail or cancel that dependent. */
function feed(db: Db, job: Job | undefined, gate: number, need: Job, cause: Cause): void {
  if (!job?.status.gated || job.status.state !== 'waiting') return;
  const done = cause === 'completed' || (cause === 'failed' && job.spec.runOnFailure === true);
  const opened = feedGate(job.links!.gates, gate, done, (index) => db.observer?.gate(job, index));
  if (opened === undefined) return;
  const message = `its prerequisite ${need.spec.name} (${need.id}) ${HOW[cause]}`;
  if (opened) {
    job.status.gated = undefined;
    enqueue(db, job);
  } else if (cause === 'cancelled') cancel(db, job, message);
  else fail(db, job, 'NEED_FAILED', message);
}

function releaseNeed(db: Db, need: Job | undefined): void {
  if (!need?.status.dependents) return;
  need.status.dependents--;
  db.changed(need);
  retire(db, need);
}

function childEnded(db: Db, parent: Job | undefined, child: Job, ending: Ending): void {
  if (!parent?.status.children) return;
  const { status } = parent;
  if (ending.state === 'failed') {
    const { code, message } = decodeError(ending.error ?? '') as Error & { code?: string };
    // A failure far down is named once, so that the text does not grow with each generation.
    const text = code === 'CHILD_FAILED' ? message : `its descendant ${child.spec.name} (${child.id}) failed`;
    status.childError ??= errorText('CHILD_FAILED', text);
  }
  status.children!--;
  db.changed(parent);
  const { pending } = status;
  if (status.children || !pending) return;
  status.pending = undefined;
  conclude(db, parent, pending);
}

function cancelChildren(db: Db, job: Job, cause: Cause): void {
  job.status.children = undefined;
  db.followUps.push(() => {
    for (const child of Array.from(db.labels.get(LABELS.parent(job.id)) ?? [])) {
      if (!isFinal(child.status.state)) cancel(db, child, `its parent ${job.spec.name} (${job.id}) ${HOW[cause]}`);
    }
  });
}
