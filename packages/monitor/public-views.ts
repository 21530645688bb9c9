// Stored jobs and nodes, as the monitor's callers see them.
import {
  decodeError,
  decodeOrUndefined,
  isFinal,
  isRecurring,
  nextSlot,
  SECOND,
  type StepRecord,
} from '../core/index.ts';
import type { Overview, StoredJob } from '../storage/index.ts';
import type { AttemptInfo, ErrorInfo, JobSummary, NodeInfo, StepInfo } from './types.ts';

const dateOf = (at: number | undefined): Date | undefined => (at === undefined ? undefined : new Date(at));

function errorInfo(text: string): ErrorInfo {
  const { name, message, stack, code } = decodeError(text) as Error & { code?: string | number };
  // A failure that storage decided on is stored with no stack. Leave out the one that decoding makes up.
  return { name, message, code, stack: text.includes('"stack":') ? stack : undefined };
}

/** Storage counts only failed attempts, so one that is running or has succeeded is added here. */
function attemptsBegun({ spec, status: { state, failures = 0, pending, startedAt, attemptStart } }: StoredJob): number {
  if (attemptStart !== undefined && !isFinal(state)) return failures + 1;
  if (state === 'running' || state === 'completed' || pending?.state === 'completed') return failures + 1;
  return Math.max(failures, startedAt !== undefined && !isRecurring(spec) ? 1 : 0);
}

export function summaryOf(job: StoredJob): JobSummary {
  const { id, spec, status } = job;
  const { state } = status;
  return {
    id,
    name: spec.name,
    args: decodeOrUndefined(job.args),
    state,
    queue: spec.queue,
    priority: spec.priority,
    attempt: attemptsBegun(job),
    crashes: status.crashes ?? 0,
    lastError: status.error === undefined ? undefined : errorInfo(status.error),
    node: status.node ?? spec.node ?? job.acceptedBy,
    group: spec.group,
    tags: spec.tags ?? [],
    enqueuedAt: new Date(job.enqueuedAt),
    runAt: state === 'scheduled' || state === 'retrying' || status.waitsFor ? dateOf(status.dueAt) : undefined,
    startedAt: dateOf(status.startedAt),
    finishedAt: dateOf(status.finishedAt),
    result: decodeOrUndefined(status.result),
    progress: decodeOrUndefined(status.progress),
    pauseReason: status.betweenRuns ? 'its schedule is paused' : status.pauseReason,
    period: spec.period === undefined ? undefined : spec.period / SECOND,
    cron: spec.cron,
    tz: spec.tz,
    flow: spec.flow,
    parent: spec.parent,
  };
}

export function stepInfo({ label, state, startedAt, finishedAt, value, error, wait, until }: StepRecord): StepInfo {
  return {
    label,
    state,
    startedAt: new Date(startedAt),
    finishedAt: dateOf(finishedAt),
    durationMs: finishedAt === undefined ? undefined : Math.max(finishedAt - startedAt, 0),
    value: decodeOrUndefined(value),
    error,
    ...(wait && { wait, until: dateOf(until) }),
  };
}

export function attemptsOf({ status }: StoredJob): AttemptInfo[] {
  return (status.attempts ?? []).map(({ attempt, node, error, startedAt, finishedAt }) => ({
    attempt,
    node,
    error,
    startedAt: new Date(startedAt),
    finishedAt: new Date(finishedAt),
  }));
}

/** When a recurring job is next due. While a run is under way, that is the slot after it. */
export function nextRunOf({ spec, status }: StoredJob, now: number): Date {
  const { state, slot = 0, startedAt = 0, betweenRuns } = status;
  if (betweenRuns) return new Date(nextSlot(spec, slot, now));
  const isYetToRun = (state === 'scheduled' || state === 'ready') && status.attemptStart === undefined;
  return new Date(isYetToRun ? slot : nextSlot(spec, slot, startedAt));
}

export function nodeInfo({ profile, seenAt, running }: Overview['nodes'][number]): NodeInfo {
  const { id, name, host, pid, concurrency, queues, address } = profile;
  return {
    id,
    name,
    host,
    pid,
    startedAt: new Date(profile.startedAt),
    seenAt: new Date(seenAt),
    concurrency,
    running,
    queues,
    jobs: profile.jobs.map((job) => job.name),
    address,
  };
}
