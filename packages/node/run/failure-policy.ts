// The policy for an attempt that threw: retry, pause, cancel or fail.
import {
  type AttemptRecord,
  type Config,
  encodeError,
  hasCode,
  isRecurring,
  type JobSpec,
  linear,
  type Logger,
  loggable,
  nextSlot,
  type Payload,
  summarize,
  toError,
  type Verdict,
  verdictOf,
} from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import type { Definition } from '../definitions/registry.ts';

export interface PolicyInput {
  job: ClaimedJob;
  definition: Definition | undefined;
  config: Config;
  log: Logger;
  attempt: number;
  /** On the storage's clock. */
  startedAt: number;
  /** By this process's clock. `now` is by storage's, and lags by as long as the last reply took to be read. */
  elapsed: number;
  now: number;
  node: string;
  /** The step that paused. */
  step: string | undefined;
  /** For the feedback. */
  args: Payload | undefined;
}

export function nextRunOf(
  { spec, status }: { spec: JobSpec; status?: { slot?: number } },
  startedAt: number,
): number | undefined {
  return isRecurring(spec) ? nextSlot(spec, status?.slot ?? startedAt, startedAt) : undefined;
}

function retryDelay(
  { job, definition, config, log, attempt, startedAt, now }: PolicyInput,
  error: Error,
  asked?: number,
): number {
  let delay = asked;
  try {
    delay ??= (definition?.backoff ?? linear)(attempt, error, config.retryMultiplier);
  } catch (problem) {
    log.error(
      { job: job.spec.name, id: job.id, ...loggable(problem) },
      'a backoff function threw; using the linear backoff',
    );
  }
  const untilNextSlot = (nextRunOf(job, startedAt) ?? Infinity) - now;
  return Math.max(Math.min(delay ?? linear(attempt, error, config.retryMultiplier), untilNextSlot), 0);
}

/** The chain itself threw `CancelJob`, `RetryJob` or `PauseJob`, which is no failure. Undefined for anything else. */
export function reportOfRequest(thrown: unknown, circumstances: PolicyInput): Report | undefined {
  const { job, step, args } = circumstances;
  const { id } = job;
  const verdict = verdictOf(thrown);
  switch (verdict?.type) {
    case 'cancel':
      return {
        id,
        type: 'end',
        ending: { state: 'cancelled', graceful: true, error: encodeError(thrown), args },
      };
    case 'retry':
      return { id, type: 'retry', delay: retryDelay(circumstances, toError(thrown), verdict.delay) };
    case 'pause':
      return { id, type: 'pause', reason: verdict.reason.slice(0, 1000).toWellFormed(), step };
    default:
      return undefined;
  }
}

/** `verdict` is the error's own, or one that an errback threw. */
export function reportOfFailure(failure: Error, verdict: Verdict | undefined, circumstances: PolicyInput): Report {
  const { job, definition, config, attempt, startedAt, elapsed, now, node, args } = circumstances;
  const { id } = job;
  const error = encodeError(failure);
  const finishedAt = Math.max(now, startedAt + elapsed);
  const record: AttemptRecord = { attempt, node, startedAt, finishedAt, error: summarize(failure) };

  if (verdict?.type === 'cancel')
    return { id, type: 'end', attempt: record, ending: { state: 'cancelled', error, args } };
  if (verdict?.type === 'retry') return { id, type: 'retry', delay: retryDelay(circumstances, failure, verdict.delay) };
  if (verdict?.type === 'pause')
    return { id, type: 'pause', reason: verdict.reason.slice(0, 1000).toWellFormed(), error, attempt: record };
  if (verdict?.type !== 'fatal') {
    const allowed = job.spec.maxAttempts ?? definition?.maxAttempts ?? config.maxAttempts;
    if (attempt < allowed)
      return { id, type: 'retry', delay: retryDelay(circumstances, failure), error, attempt: record };
    if (definition?.onFailure === 'pause')
      return { id, type: 'pause', reason: `its attempts are used up: ${record.error}`, error, attempt: record };
  }
  const retain = hasCode(failure, 'JOB_UNREADABLE') || undefined;
  const next = retain ? undefined : nextRunOf(job, startedAt);
  return { id, type: 'end', attempt: record, ending: { state: 'failed', error, args, next, retain } };
}
