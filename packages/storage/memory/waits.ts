// Jobs that are set aside until a time or a message. The node decides what each wait gives, and stores that as a step.
// Storage only keeps a job's messages, among its steps, and wakes the job.
import { isFinal, type StepRecord } from '../../core/index.ts';
import type { FeatureCommand, Wait } from '../contract.ts';
import { MAX_UNREAD, MAX_UNREAD_BYTES } from '../rules.ts';
import type { Db } from './db.ts';
import type { Job } from './job.ts';
import { awaitMessage, enqueue, makeReady } from './queueing.ts';

export function storeStep(db: Db, job: Job, step: StepRecord): void {
  job.steps ??= new Map();
  job.steps.set(step.label, step);
  job.status.hasSteps = true;
  db.observer?.step(job, step);
}

export function setAside(db: Db, job: Job, { until, labels, seen, attemptStart }: Wait): void {
  const { status } = job;
  status.attemptStart = attemptStart;
  if (labels.length > 0 && (status.messages ?? 0) > seen) return makeReady(db, job);
  status.waitsFor = labels;
  status.dueAt = until;
  if (labels.length > 0) awaitMessage(db, job);
  else enqueue(db, job);
}

export function send(db: Db, job: Job, { label, value, key }: FeatureCommand & { type: 'send' }): boolean {
  const { status, owner } = job;
  const { messages = 0, unread = 0, unreadBytes = 0 } = status;
  if (isFinal(status.state)) return false;
  const record = key === undefined ? `\x01#${messages + 1}` : `\x01=${key}`;
  if (job.steps?.has(record)) return true;
  if (unread >= MAX_UNREAD || unreadBytes >= MAX_UNREAD_BYTES) return false;
  storeStep(db, job, {
    label: record,
    index: messages + 1,
    state: 'running',
    startedAt: db.now,
    message: label,
    value,
  });
  status.messages = messages + 1;
  status.unread = unread + 1;
  status.unreadBytes = unreadBytes + Buffer.byteLength(value);
  db.changed(job);
  if (status.waitsFor?.includes(label)) makeReady(db, job);
  if (owner) {
    owner.messaged.add(job.id);
    db.wakeOthers = true;
  }
  return true;
}

/** The record stays, without its value, so that its key is still known. */
export function markRead(db: Db, job: Job, record: string): void {
  const { status } = job;
  const message = job.steps?.get(record);
  if (message?.message === undefined || message.state !== 'running') return;
  storeStep(db, job, { ...message, state: 'completed', value: undefined });
  status.unread = status.unread! - 1 || undefined;
  status.unreadBytes = status.unread && status.unreadBytes! - Buffer.byteLength(message.value!);
}

/** For a run that starts afresh. Unread messages stay for it. */
export function clearSteps(job: Job): void {
  if (!job.steps) return;
  const unread = [...job.steps].filter(([, { message, state }]) => message !== undefined && state === 'running');
  job.steps = unread.length > 0 ? new Map(unread) : undefined;
  job.status.hasSteps = unread.length > 0 || undefined;
  // The distributor's copy has the old steps.
  job.isReplicated = false;
}
