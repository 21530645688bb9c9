// Decides what becomes of a job whose attempt threw: a retry and its delay, a pause, a cancel or a failure.
// `failure.ts` acts on the decision.
import {
  type AttemptRecord,
  type Config,
  encodeError,
  hasCode,
  linear,
  type Logger,
  loggable,
  type Payload,
  summarize,
  toError,
  type RequestedOutcome,
  requestedOutcomeOf,
} from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import type { Definition } from '../definitions/registry.ts';
import { nextRunAt } from './next-run.ts';

const MAX_PAUSE_REASON = 1000;

export interface PolicyInput {
  /** Outlasts this input: an attempt's report is made again after its errbacks. */
  memo: { backoffDelay: number | undefined };
  job: ClaimedJob;
  definition: Definition | undefined;
  config: Config;
  log: Logger;
  node: string;
  attempt: number;
  /** By storage's clock. */
  startedAt: number;
  /** By storage's clock as this node knows it, which lags by as long as the last reply took to be read. */
  now: number;
  /** How long the attempt took by this process's clock, which has no such lag. */
  elapsed: number;
  /** The step that threw `PauseJob`. */
  pausedStep: string | undefined;
  /** The args for the job's feedback, if it may have one. */
  args: Payload | undefined;
}

/** For a chain that threw `CancelJob`, `RetryJob` or `PauseJob`, which uses no attempt. Undefined for anything else. */
export function reportOfRequest(thrown: unknown, input: PolicyInput): Report | undefined {
  const { job, pausedStep, args } = input;
  const { id } = job;
  const requestedOutcome = requestedOutcomeOf(thrown);
  switch (requestedOutcome?.type) {
    case 'cancel':
      return { id, type: 'end', ending: { state: 'cancelled', graceful: true, error: encodeError(thrown), args } };
    case 'retry':
      return { id, type: 'retry', delay: retryDelay(input, toError(thrown), requestedOutcome.delay) };
    case 'pause':
      return { id, type: 'pause', reason: shortened(requestedOutcome.reason), step: pausedStep };
    default:
      return undefined;
  }
}

/** For an attempt that failed. `requestedOutcome` is the error's own, or one that an errback threw. */
export function reportOfFailure(
  failure: Error,
  requestedOutcome: RequestedOutcome | undefined,
  input: PolicyInput,
): Report {
  const { job, definition, config, attempt, startedAt, elapsed, now, node, args } = input;
  const { id } = job;
  const error = encodeError(failure);
  const finishedAt = Math.max(now, startedAt + elapsed);
  const record: AttemptRecord = { attempt, node, startedAt, finishedAt, error: summarize(failure) };

  if (requestedOutcome?.type === 'cancel')
    return { id, type: 'end', attempt: record, ending: { state: 'cancelled', error, args } };
  if (requestedOutcome?.type === 'retry')
    return { id, type: 'retry', delay: retryDelay(input, failure, requestedOutcome.delay) };
  if (requestedOutcome?.type === 'pause')
    return { id, type: 'pause', reason: shortened(requestedOutcome.reason), error, attempt: record };
  if (requestedOutcome?.type !== 'fatal') {
    const maxAttempts = job.spec.maxAttempts ?? definition?.maxAttempts ?? config.maxAttempts;
    if (attempt < maxAttempts) return { id, type: 'retry', delay: retryDelay(input, failure), error, attempt: record };
    if (definition?.onFailure === 'pause')
      return { id, type: 'pause', reason: `its attempts are used up: ${record.error}`, error, attempt: record };
  }
  // A damaged job is kept whatever the retention, for someone to look at, and does not recur.
  const retain = hasCode(failure, 'JOB_UNREADABLE') || undefined;
  const next = retain ? undefined : nextRunAt(job, startedAt);
  return { id, type: 'end', attempt: record, ending: { state: 'failed', error, args, next, retain } };
}

/** A recurring job is retried no later than its next run is due. */
function retryDelay(input: PolicyInput, error: Error, requested?: number): number {
  if (requested === undefined) input.memo.backoffDelay ??= backoffDelay(input, error);
  const delay = requested ?? input.memo.backoffDelay!;
  const untilNextRun = (nextRunAt(input.job, input.startedAt) ?? Infinity) - input.now;
  return Math.max(Math.min(delay, untilNextRun), 0);
}

function backoffDelay({ job, definition, config, log, attempt }: PolicyInput, error: Error): number {
  try {
    return (definition?.backoff ?? linear)(attempt, error, config.retryMultiplier);
  } catch (problem) {
    const fields = { job: job.spec.name, id: job.id, ...loggable(problem) };
    log.error(fields, 'a backoff function threw; using the linear backoff');
    return linear(attempt, error, config.retryMultiplier);
  }
}

function shortened(reason: string): string {
  return reason.slice(0, MAX_PAUSE_REASON).toWellFormed();
}
