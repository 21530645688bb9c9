// The errors that a handler throws to choose how its run ends: cancelled, retried, failed for good or paused.
import { type Duration, duration } from './check/duration.ts';
import * as check from './check/index.ts';
import { JobReactorError, shareAcrossCopies } from './errors.ts';

// A job file may load another copy of this package than its node did, even one of another version. So each
// error carries its request under a symbol that all copies, of any version, share.
const REQUESTED_OUTCOME = Symbol.for('job-reactor.verdict');

export type RequestedOutcome =
  | { type: 'cancel' }
  | { type: 'retry'; delay: number | undefined; throttle?: boolean }
  /** The attempt fails as any other does. If the job has a group, that is throttled. */
  | { type: 'throttleGroup'; delay: number }
  | { type: 'fatal' }
  | { type: 'pause'; reason: string };

export function withRequestedOutcome<E extends object>(error: E, outcome: RequestedOutcome): E {
  return Object.defineProperty(error, REQUESTED_OUTCOME, { value: outcome, configurable: true });
}

export function requestedOutcomeOf(thrown: unknown): RequestedOutcome | undefined {
  try {
    return (thrown as { [REQUESTED_OUTCOME]?: RequestedOutcome } | null | undefined)?.[REQUESTED_OUTCOME];
  } catch {
    // A proxy may refuse to be read.
    return undefined;
  }
}

/** Ends the job, a recurring one too, as `cancelled`. */
export class CancelJob extends JobReactorError {
  override name = 'CancelJob';

  constructor(message = 'the job cancelled itself') {
    super('JOB_CANCELLED', message);
    withRequestedOutcome(this, { type: 'cancel' });
  }
}

const retryOptions = check.shape({ after: duration, throttle: check.boolean });

/**
 * Runs the same job again after `after`, or after its backoff. No attempt is used and no errback runs. With `throttle`,
 * no node starts a job of its group that shares its rate limit, or with none its name, until then.
 */
export class RetryJob extends JobReactorError {
  override name = 'RetryJob';

  constructor(options: { after?: Duration; throttle?: boolean } = {}) {
    super('RETRY', 'the job asked to run again');
    const { after, throttle } = retryOptions(options, 'RetryJob');
    withRequestedOutcome(this, { type: 'retry', delay: after, throttle });
  }
}

/** Fails the job now, without retry. */
export class FatalError extends JobReactorError {
  override name = 'FatalError';

  constructor(message = 'the job failed for good', options?: { cause?: unknown }) {
    super('FATAL', message, options);
    withRequestedOutcome(this, { type: 'fatal' });
  }
}

/** Leaves the job `paused` until `JR.resume(id, input)` or `JR.cancel(id)`. */
export class PauseJob extends JobReactorError {
  override name = 'PauseJob';

  constructor(reason = 'the job paused itself') {
    super('PAUSE', reason);
    withRequestedOutcome(this, { type: 'pause', reason: this.message });
  }
}

for (const [name, errorClass] of Object.entries({ CancelJob, RetryJob, FatalError, PauseJob })) {
  shareAcrossCopies(errorClass, name);
}
