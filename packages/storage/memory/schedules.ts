// Recurring jobs: from one run to the next, and from one declaration to the next.
import { decodeSpec, type Ending, type JobSpec, type JobStatus } from '../../core/index.ts';
import type { Db } from './db.ts';
import { Job } from './job.ts';
import { notify, watchersOf } from './notify.ts';
import { awaitMessage, awaitNextRun, enqueue, makeReady } from './queueing.ts';
import { clearSteps } from './waits.ts';

type Declaration = NonNullable<JobStatus['replacement']>;

function hasSameTiming(a: JobSpec, b: JobSpec): boolean {
  if ((a.cron ?? b.cron) !== undefined) return a.cron === b.cron && a.tz === b.tz;
  return a.period === b.period && a.delay === b.delay && a.runAt === b.runAt;
}

/** What a schedule keeps from run to run, and through any new declaration. */
function lastingFields(status: JobStatus): Partial<JobStatus> {
  const { watchers, schedulePaused, hasSteps, messages, unread, unreadBytes } = status;
  return { watchers, schedulePaused, hasSteps, messages, unread, unreadBytes };
}

/**
 * Swaps a schedule for its changed declaration. If its times are the same, so is the run that is due or under way.
 * `isOver` says that the old one has no next run.
 */
export function replace(db: Db, old: Job, declaration: Declaration, isOver = false): void {
  const spec = decodeSpec(declaration.spec);
  const job = new Job({ id: old.id, spec, args: declaration.args }, db.keysOf(spec), db.now);
  job.replicatedTo = old.replicatedTo;
  const goesOn = !isOver && hasSameTiming(old.spec, spec);
  // A run that is under way keeps its group's turn.
  const permit = goesOn && spec.name === old.spec.name && spec.group === old.spec.group ? old.status.permit : undefined;
  if (permit !== undefined) old.status.permit = undefined;
  db.remove(old);
  db.register(job);
  if (!goesOn) {
    const dueAt = spec.runAt ?? db.now + (spec.delay ?? 0);
    clearSteps(old);
    job.steps = old.steps;
    job.status = { ...lastingFields(old.status), state: 'ready', dueAt, slot: dueAt };
    return awaitNextRun(db, job);
  }

  const status = { ...old.status, permit, replacement: undefined, unwatched: undefined };
  const { state, dueAt = 0, slot } = status;
  job.status = status;
  job.steps = old.steps;
  // The runAt of a cron job is its first slot, which moves with the declaration's start.
  const isBetweenRuns = state === 'scheduled' && dueAt === slot && dueAt > db.now;
  if (isBetweenRuns && spec.cron !== undefined && (spec.runAt ?? 0) > db.now) {
    status.dueAt = spec.runAt;
    status.slot = spec.runAt;
  }
  if (state === 'ready') makeReady(db, job, true);
  else if (state === 'scheduled' || state === 'retrying') enqueue(db, job, state);
  else if (status.waitsFor) awaitMessage(db, job);
  else db.move(job, state);
  db.changed(job);
}

/** Call it once a job has left its node. */
export function replaceIfChanged(db: Db, job: Job): void {
  if (job.status.replacement) replace(db, job, job.status.replacement);
}

/** Tells the watchers how the run ended, and drops those that want no more or have stopped listening. */
function notifyWatchers(db: Db, job: Job, ending: Ending): void {
  const { status } = job;
  const added = new Set(status.watchers);
  const staying = [];
  for (const watcher of watchersOf(job)) {
    if (watcher.once || !db.mail.isAbandoned(watcher.to, db.now)) {
      notify(db, job, watcher, ending, true);
      if (added.has(watcher) && !watcher.once) staying.push(watcher);
    } else if (!added.has(watcher)) status.unwatched = [...(status.unwatched ?? []), watcher.to];
  }
  status.watchers = staying.length > 0 ? staying : undefined;
}

export function endRun(db: Db, job: Job, ending: Ending): void {
  notifyWatchers(db, job, ending);
  clearSteps(job);
  const { state, unwatched, holdsKey, replacement, node, startedAt, attempts } = job.status;
  const { next, error } = ending;
  // A period has no fixed slots, so a declaration that came during the run gets its first run at once.
  const startsAfresh = next === undefined || (replacement !== undefined && job.spec.period !== undefined);
  if (startsAfresh) return replace(db, job, replacement!, true);
  if (ending.state === 'completed' && ending.args !== undefined && ending.args !== job.args) {
    job.args = ending.args;
    job.isReplicated = false;
  }
  const lasting = { ...lastingFields(job.status), state, unwatched, holdsKey, replacement, node, startedAt, attempts };
  job.status = { ...lasting, error, finishedAt: db.now, slot: next, dueAt: next };
  awaitNextRun(db, job);
  replaceIfChanged(db, job);
}
