// What a handler throws to decide its job's fate.
import { shape } from './check/check.ts';
import { type Duration, duration } from './check/duration.ts';
import { JobReactorError } from './errors.ts';

// A job file may load another copy of this package than its node did, so `instanceof` cannot tell these apart.
const VERDICT = Symbol.for('job-reactor.verdict');

export type Verdict =
  | { type: 'cancel' }
  | { type: 'retry'; delay: number | undefined }
  | { type: 'fatal' }
  | { type: 'pause'; reason: string };

export function withVerdict<E extends object>(error: E, verdict: Verdict): E {
  return Object.defineProperty(error, VERDICT, { value: verdict, configurable: true });
}

export function verdictOf(thrown: unknown): Verdict | undefined {
  try {
    return (thrown as { [VERDICT]?: Verdict } | null | undefined)?.[VERDICT];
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
    withVerdict(this, { type: 'cancel' });
  }
}

const retryOptions = shape({ after: duration });

/** Runs the same job again after `after`, or after its backoff. No attempt is used and no errback runs. */
export class RetryJob extends JobReactorError {
  override name = 'RetryJob';

  constructor(options: { after?: Duration } = {}) {
    super('RETRY', 'the job asked to run again');
    withVerdict(this, { type: 'retry', delay: retryOptions(options, 'RetryJob').after });
  }
}

/** Fails the job now, without retry. */
export class FatalError extends JobReactorError {
  override name = 'FatalError';

  constructor(message = 'the job failed for good', options?: { cause?: unknown }) {
    super('FATAL', message, options);
    withVerdict(this, { type: 'fatal' });
  }
}

/** Leaves the job `paused` until `JR.resume(id, input)` or `JR.cancel(id)`. */
export class PauseJob extends JobReactorError {
  override name = 'PauseJob';

  constructor(reason = 'the job paused itself') {
    super('PAUSE', reason);
    withVerdict(this, { type: 'pause', reason: this.message });
  }
}
