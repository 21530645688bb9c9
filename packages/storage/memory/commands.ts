// What apps and people ask of a job or a queue. Each returns whether it changed anything.
import { isFinal } from '../../core/index.ts';
import type { Command, FeatureCommand } from '../contract.ts';
import type { Db } from './db.ts';
import { cancel } from './finish.ts';
import type { Job } from './job.ts';
import { addWatcher, notify } from './notify.ts';
import { makeReady } from './queueing.ts';
import { discard, isNeeded } from './retention.ts';
import { revive } from './revive.ts';
import { applyControl, pauseSchedule } from './steering.ts';
import { send } from './waits.ts';

export function applyCommand(db: Db, command: Command | FeatureCommand): boolean {
  if (command.type === 'control') return applyControl(db, command);
  if (command.type === 'pauseQueue') return pauseQueue(db, command.queue, command.paused);
  const job = db.jobs.get(command.id);
  if (!job) return false;
  if (command.type === 'send') return send(db, job, command);
  if (command.type === 'pauseSchedule') return pauseSchedule(db, job, command);
  if (command.onlyIf !== undefined && job.status.state !== command.onlyIf) return false;
  const { status } = job;
  const { state } = status;
  switch (command.type) {
    case 'cancel':
      if (!isFinal(state)) cancel(db, job, 'the job was cancelled');
      return !isFinal(state);
    case 'destroy':
      return destroy(db, job, command.onceUnneeded);
    case 'retry':
      return isFinal(state) ? revive(db, job) : state === 'retrying' && runNow(db, job);
    case 'runNow':
      return (state === 'scheduled' || state === 'retrying' || status.betweenRuns === true) && runNow(db, job);
    case 'resume':
      if (state !== 'paused' || status.betweenRuns) return false;
      status.input = command.input;
      status.pauseReason = status.failures = undefined;
      makeReady(db, job);
      return true;
    case 'watch':
      if (!isFinal(state)) addWatcher(db, job, command.watcher);
      else notify(db, job, command.watcher, { state, result: status.result, error: status.error });
      return true;
  }
}

function pauseQueue(db: Db, queue: string, paused: boolean): boolean {
  if (db.pausedQueues.has(queue) === paused) return false;
  if (paused) db.pausedQueues.add(queue);
  else db.pausedQueues.delete(queue);
  db.wakeOthers = true;
  return true;
}

function runNow(db: Db, job: Job): true {
  if (job.status.waitsFor) job.status.sleptUntil = job.status.dueAt;
  makeReady(db, job);
  return true;
}

function destroy(db: Db, job: Job, onceUnneeded: boolean | undefined): boolean {
  const { status } = job;
  const { state, result } = status;
  const isInput = state === 'completed' || (isFinal(state) && (status.isInput || result !== undefined));
  if (onceUnneeded && isInput && isNeeded(job)) {
    status.discarded = true;
    db.changed(job);
    return false;
  }
  if (!isFinal(status.state)) cancel(db, job, 'the job was destroyed', 'destroyed');
  if (db.jobs.get(job.id)) discard(db, job);
  return true;
}
