// What a node says of the jobs that it runs, and what becomes of them when it dies.
import { type AttemptRecord, type ErrorText, errorText, isRecurring, type NewJob } from '../../core/index.ts';
import type { Report } from '../contract.ts';
import { withFailure } from '../rules.ts';
import { add } from './add.ts';
import type { Db } from './db.ts';
import { conclude, fail } from './finish.ts';
import type { Job, JoinedNode } from './job.ts';
import { notifyProgress } from './notify.ts';
import { enqueue, makeReady } from './queueing.ts';
import { replaceIfChanged } from './schedules.ts';
import { markRead, setAside, storeStep } from './waits.ts';

export function applyReport(db: Db, node: JoinedNode, report: Report): void {
  const job = db.jobs.get(report.id);
  if (job?.owner !== node) return;
  const { status } = job;
  switch (report.type) {
    case 'end':
      if (report.attempt) recordFailure(job, report.attempt, report.ending.error);
      if (report.spawns) spawn(db, job, report.spawns);
      db.limiter.release(job);
      if (!status.children || report.ending.state === 'cancelled') return conclude(db, job, report.ending);
      status.pending = report.ending;
      status.solo = status.untried = undefined;
      db.move(job, 'waiting');
      break;
    case 'retry':
      endAttempt(job, report);
      if (!report.keepsTurn) status.attemptStart = undefined;
      if (report.keepsTurn && status.permit !== undefined) status.ordered = true;
      if (!status.ordered) db.limiter.release(job);
      status.dueAt = db.now + report.delay;
      if (report.wait) setAside(db, job, report.wait);
      else enqueue(db, job, report.attempt ? 'retrying' : 'scheduled');
      return replaceIfChanged(db, job);
    case 'pause':
      endAttempt(job, report);
      if (!status.ordered) db.limiter.release(job);
      status.pauseReason = report.reason;
      status.pausedStep = report.step;
      status.input = status.attemptStart = undefined;
      db.move(job, 'paused');
      db.changed(job);
      return replaceIfChanged(db, job);
    case 'release':
      return handBack(db, job);
    case 'step':
      storeStep(db, job, report.step);
      if (report.reads !== undefined) markRead(db, job, report.reads);
      status.sleptUntil = undefined;
      if (report.step.state === 'completed' && status.pausedStep === report.step.label)
        status.pausedStep = status.input = undefined;
      if (report.spawns) spawn(db, job, report.spawns);
      break;
    case 'progress':
      status.progress = report.value;
      notifyProgress(db, job, report.value);
      break;
    case 'solo':
      status.solo = report.trial === undefined || undefined;
      status.untried = report.trial === 'queued' || undefined;
  }
  db.changed(job);
}

function recordFailure({ status }: Job, attempt: AttemptRecord, error: ErrorText | undefined): void {
  Object.assign(status, withFailure(status, attempt, error));
}

/** An attempt is over, and its node has outlived it. */
function endAttempt(job: Job, { attempt, error }: { attempt?: AttemptRecord; error?: ErrorText }): void {
  if (attempt) recordFailure(job, attempt, error);
  const { status } = job;
  status.crashes = status.solo = status.untried = undefined;
}

function spawn(db: Db, parent: Job, children: NewJob[]): void {
  const { status } = parent;
  for (const child of children) {
    // Children from a node of version 0.1 have no generation, so their parent takes none while it counts them.
    if (status.children === undefined) status.generation ??= String(db.stamp());
    if (add(db, child, { replicatedTo: parent.replicatedTo })) continue;
    status.children = (status.children ?? 0) + 1;
    db.jobs.get(child.id)!.status.parentGeneration = status.generation;
  }
}

/** Back to the front of its lane, with no attempt used. */
export function handBack(db: Db, job: Job): void {
  job.status.solo = job.status.untried = undefined;
  makeReady(db, job, true);
  replaceIfChanged(db, job);
}

/** Its node died, or lost its lease, while it ran. */
export function interrupt(db: Db, job: Job, mayRetry: boolean): void {
  const { status } = job;
  if (status.untried) return handBack(db, job);
  status.crashes = (status.crashes ?? 0) + 1;
  if (mayRetry && !status.solo) return handBack(db, job);
  const message = mayRetry
    ? `its node crashed or hung ${status.crashes} times while running it, the last time with the job set apart`
    : 'a crash of its node interrupted it, and retryJobsAtStart is false';
  if (!isRecurring(job.spec)) return fail(db, job, 'JOB_CRASHED', message);
  status.doomed = errorText('JOB_CRASHED', message);
  handBack(db, job);
}
