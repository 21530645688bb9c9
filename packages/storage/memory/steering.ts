// Commands that steer the fleet while it runs: controls, and the pausing of schedules.
import { isFinal, isRecurring } from '../../core/index.ts';
import type { FeatureCommand } from '../contract.ts';
import type { Db } from './db.ts';
import type { Job } from './job.ts';
import { awaitNextRun } from './queueing.ts';

export function applyControl(db: Db, command: FeatureCommand & { type: 'control' }): boolean {
  const { control } = command;
  if (!db.controls.apply(command, db.now)) return false;
  if (command.for !== undefined) db.timers.add(db.now + command.for, () => db.controls.expire(control, db.now));
  if (control.kind === 'throttle' && !command.remove) return true;
  if (control.limits?.concurrency !== undefined) countRunningJobs(db, control.name!, control.group);
  db.lanes.unparkAll();
  db.wakeOthers = true;
  return true;
}

/** Jobs that started with no limit count against the new one. */
function countRunningJobs(db: Db, name: string, group: string | undefined): void {
  for (let job = db.lists.running.first; job; job = job.next) {
    const isCovered = job.spec.name === name && (group === undefined || job.spec.group === group);
    if (!isCovered || job.status.permit !== undefined) continue;
    db.limiter.takePermit(job);
    db.changed(job);
  }
}

/** A run that has begun goes on to its end. */
export function pauseSchedule(db: Db, job: Job, { paused, next }: FeatureCommand & { type: 'pauseSchedule' }): boolean {
  const { status } = job;
  const { state, startedAt = 0, finishedAt = 0 } = status;
  if (!isRecurring(job.spec) || isFinal(state) || (status.schedulePaused ?? false) === paused) return false;
  status.schedulePaused = paused || undefined;
  db.changed(job);
  const hasBegun = startedAt > finishedAt || status.failures !== undefined || status.waitsFor !== undefined;
  if (paused && !hasBegun && (state === 'scheduled' || state === 'ready')) awaitNextRun(db, job);
  if (paused || !status.betweenRuns) return true;
  status.slot = next;
  status.dueAt = next;
  awaitNextRun(db, job);
  return true;
}
