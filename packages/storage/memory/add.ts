// Storing new jobs, and what becomes of one that has a twin: an unfinished job with its id or its key.
import {
  type JobCopy,
  encodeSpec,
  errorText,
  isFinal,
  isRecurring,
  type JobSpec,
  type NewJob,
} from '../../core/index.ts';
import type { BatchReceipt } from '../contract.ts';
import type { Db } from './db.ts';
import { cancel, fail } from './finish.ts';
import { Job } from './job.ts';
import { addWatcher, watchersOf } from './notify.ts';
import { awaitMessage, enqueue } from './queueing.ts';
import { discard, needsOf } from './retention.ts';
import { replace } from './schedules.ts';

/** Where a job comes from. */
export interface Origin {
  acceptedBy?: string;
  /** The distributor that keeps a copy. */
  replicatedTo?: string;
  /** Whether that distributor has the job already. */
  isReplicated?: boolean;
}

export function addBatch(db: Db, jobs: JobCopy[], flow: boolean | undefined, origin: Origin): BatchReceipt {
  const refused = flow && clashInFlow(db, jobs);
  if (refused) return { refused };
  const receipt: BatchReceipt = {};
  for (let index = 0; index < jobs.length; index++) {
    const twin = add(db, jobs[index]!, origin);
    if (!twin) continue;
    receipt.duplicates ??= [];
    receipt.duplicates.push([index, twin.id]);
  }
  return receipt;
}

/** Why a flow is refused, if one of its jobs has a twin. */
function clashInFlow(db: Db, jobs: NewJob[]): string | undefined {
  const keys = new Map<string | undefined, NewJob>();
  for (const job of jobs) {
    const twin = twinOf(db, job) ?? keys.get(job.spec.key);
    if (twin)
      return errorText(
        'DUPLICATE_JOB',
        `the flow was not stored: its job ${job.spec.name} duplicates the unfinished job ${twin.id}`,
      );
    if (job.spec.key !== undefined) keys.set(job.spec.key, job);
  }
  return undefined;
}

function twinOf(db: Db, { id, spec, status }: JobCopy): Job | undefined {
  const namesake = spec.ownId || status ? db.jobs.get(id) : undefined;
  if (namesake && !isFinal(namesake.status.state)) return namesake;
  return spec.key !== undefined && (!status || status.holdsKey) ? db.keyHolders.get(spec.key) : undefined;
}

/** Returns the twin that made it a duplicate, if any. */
export function add(db: Db, copy: JobCopy, origin: Origin): Job | undefined {
  const twin = twinOf(db, copy);
  if (twin && copy.spec.declared !== undefined && !isRecurring(twin.spec)) cancel(db, twin, 'a schedule took its id');
  else if (twin) return merge(db, twin, copy, origin);

  const finished = copy.spec.ownId || copy.status ? db.jobs.get(copy.id) : undefined;
  if (finished) discard(db, finished);
  const job = new Job(copy, db.keysOf(copy.spec), copy.enqueuedAt ?? db.now);
  job.acceptedBy = origin.acceptedBy;
  job.replicatedTo = origin.replicatedTo;
  job.isReplicated = origin.isReplicated === true;
  db.register(job);
  if (copy.status) restore(db, job, copy);
  else if (job.isReplicated && isPlain(job.spec)) db.move(job, 'ready');
  else begin(db, job);
  return undefined;
}

/** Whether a job is ready at once, and its status says nothing else until it starts. */
export function isPlain(spec: JobSpec): boolean {
  const { delay, runAt, period, expiresIn, key, flow } = spec;
  return (delay ?? runAt ?? period ?? expiresIn ?? key ?? flow) === undefined;
}

/** Gives a new job its first status and state. */
function begin(db: Db, job: Job): void {
  const { spec, status, links } = job;
  status.dueAt = spec.runAt ?? db.now + (spec.delay ?? spec.debounce?.wait ?? 0);
  if (isRecurring(spec)) status.slot = status.dueAt;
  if (spec.expiresIn !== undefined) status.expiresAt = db.now + spec.expiresIn;
  if (spec.key !== undefined) status.holdsKey = true;
  if (links?.dependents) status.dependents = links.dependents;
  if (links?.needs.length) status.hasNeeds = true;
  if (links?.gates.length) status.gated = true;
  indexKeyAndExpiry(db, job);
  if (status.gated) db.move(job, 'waiting');
  else enqueue(db, job);
  db.changed(job);
}

/** A job that comes from another memory storage, in the state that it had there. */
function restore(db: Db, job: Job, { status, steps }: JobCopy): void {
  job.status = structuredClone(status!);
  job.steps = steps && new Map(steps.map((step) => [step.label, step]));
  const { state, permit, holdsNeeds, crashes, failures, node } = job.status;
  if (permit !== undefined) db.limiter.hold(permit);
  indexKeyAndExpiry(db, job);
  if (holdsNeeds) db.followUps.push(() => needsOf(db, job).forEach((need) => need.keptFor++));
  // One that was handed back, or cut short by a crash, has had its wait.
  job.cameBack = state === 'running' || (state === 'ready' && (!!crashes || (node !== undefined && !failures)));
  if (state === 'scheduled' || state === 'retrying') enqueue(db, job, state);
  else if (job.status.waitsFor) awaitMessage(db, job);
  else db.move(job, state, job.cameBack);
}

function indexKeyAndExpiry(db: Db, job: Job): void {
  const { holdsKey, expiresAt } = job.status;
  if (holdsKey) db.keyHolders.set(job.spec.key!, job);
  if (expiresAt !== undefined)
    db.setTimer(job, 'expiry', expiresAt, () => fail(db, job, 'JOB_EXPIRED', 'it expired before it could start'));
}

/** A duplicate adds its watchers to its twin. It may also redeclare a schedule, or put off a debounced job. */
function merge(db: Db, twin: Job, copy: JobCopy, origin: Origin): Job {
  const { spec, args } = copy;
  for (const watcher of watchersOf(copy)) addWatcher(db, twin, watcher);
  if (spec.declared !== undefined) redeclare(db, twin, copy, origin);
  else if (spec.debounce && twin.id !== copy.id) {
    twin.args = args;
    twin.isReplicated = false;
    db.changed(twin);
    const dueAt = Math.min(db.now + spec.debounce.wait, twin.enqueuedAt + (spec.debounce.maxWait ?? Infinity));
    const keepsItsPlace = dueAt <= db.now && twin.status.state === 'ready';
    if (keepsItsPlace) return twin;
    twin.status.dueAt = dueAt;
    enqueue(db, twin);
  }
  return twin;
}

function redeclare(db: Db, twin: Job, { spec, args }: NewJob, origin: Origin): void {
  // The app that first declared the schedule may be gone, so the one that declares it now keeps the copy.
  db.observer?.adopt(twin, origin.replicatedTo);
  const declaration = spec.declared === twin.spec.declared ? undefined : { spec: encodeSpec(spec), args };
  if (twin.status.state === 'running' || twin.status.pending) {
    twin.status.replacement = declaration;
    db.changed(twin);
  } else if (declaration) replace(db, twin, declaration);
}
