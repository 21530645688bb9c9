// How a job gets to its lane: at its time, after a wait, or back from a node. `add.ts` puts a plain new job there itself.
import type { Db } from './db.ts';
import type { Job } from './job.ts';

/** A job that kept its group's permit goes first, in the same step that frees the permit, so nothing overtakes it. */
export function makeReady(db: Db, job: Job, front = false): void {
  const first = front || job.status.ordered === true;
  db.limiter.release(job);
  job.status.dueAt = job.status.waitsFor = job.status.betweenRuns = undefined;
  db.move(job, 'ready', first);
  db.changed(job);
}

/** Ready, or in `waitingState` until `status.dueAt`. */
export function enqueue(db: Db, job: Job, waitingState: 'scheduled' | 'retrying' = 'scheduled'): void {
  const { dueAt = 0 } = job.status;
  if (dueAt <= db.now) return makeReady(db, job);
  db.move(job, waitingState);
  db.setTimer(job, 'due', dueAt, () => makeReady(db, job));
  db.changed(job);
}

/** Waiting, until a message comes or `status.dueAt` does. */
export function awaitMessage(db: Db, job: Job): void {
  const { dueAt = Infinity } = job.status;
  if (dueAt <= db.now) return makeReady(db, job);
  db.move(job, 'waiting');
  if (dueAt < Infinity) db.setTimer(job, 'due', dueAt, () => makeReady(db, job));
  db.changed(job);
}

/** For a recurring job between runs: due at `status.dueAt`, unless its schedule is paused. */
export function awaitNextRun(db: Db, job: Job): void {
  const { status } = job;
  status.betweenRuns = status.schedulePaused;
  if (!status.schedulePaused) return enqueue(db, job);
  status.dueAt = undefined;
  db.move(job, 'paused');
  db.changed(job);
}
