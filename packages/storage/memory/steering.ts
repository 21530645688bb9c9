// Commands that steer the fleet while it runs: controls, and the pausing of schedules.
import { isFinal, isRecurring } from '../../core/index.ts';
import type { Control, FeatureCommand } from '../contract.ts';
import { controlKey } from '../controls.ts';
import type { Db } from './db.ts';
import type { Job } from './job.ts';
import { awaitNextRun } from './queueing.ts';

export function applyControl(db: Db, command: FeatureCommand & { type: 'control' }): boolean {
  const { control } = command;
  const changed = db.controls.apply(command, db.now);
  const current = db.controls.get(controlKey(control)) ?? { ...control, since: db.now, until: 0 };
  if (changed) enforceControl(db, current);
  // Even a command that changes nothing here overrules what another memory node may have.
  if (changed || control.kind !== 'throttle') db.onControl?.(current);
  return changed;
}

/** Call it once a control has been set, changed or removed. */
export function enforceControl(db: Db, control: Control): void {
  const { kind, name, group, limits, until = Infinity } = control;
  const key = controlKey(control);
  const isInForce = until > db.now;
  if (!isInForce) db.controls.expire(key, db.now);
  else if (until < Infinity) db.timers.add(until, () => db.controls.expire(key, db.now));
  // A throttle only ever grows longer, so it frees no lane.
  if (kind === 'throttle' && isInForce) return;
  if (isInForce && limits?.concurrency !== undefined) countRunningJobs(db, name!, group);
  db.lanes.unparkAll();
  db.wakeOthers = true;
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
