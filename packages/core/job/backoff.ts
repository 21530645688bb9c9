// How long a job waits before a retry: the job option `backoff`, and the delays that follow from it.
import { type Duration, duration, MAX_DURATION, SECOND } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { show } from '../check/messages.ts';
import { isRecord } from '../util/is-record.ts';

export type Backoff =
  | Duration
  | {
      base: Duration;
      /** Each wait is this many times the one before. Default 2. */
      factor?: number;
      max?: Duration;
      /** The share of each wait, from 0 to 1, that may be cut at random. `true` is 0.5. */
      jitter?: number | boolean;
    }
  | ((attempt: number, error: Error) => Duration);

/** A checked `Backoff`, with durations in milliseconds. */
export type BackoffPolicy =
  | { type: 'linear' | 'polynomial' }
  | { type: 'fixed'; wait: number }
  | { type: 'exponential'; base: number; factor: number; max: number; jitter: number }
  | { type: 'custom'; delayOf: (attempt: number, error: Error) => unknown };

/** The wait in milliseconds after `attempt` (from 1) has failed. `multiplier` is the setting `retryMultiplier`. */
export type RetryDelay = (attempt: number, error: Error, multiplier: number) => number;

const exponentialFields = check.shape(
  {
    base: duration,
    factor: check.satisfying<number>('a number of at least 1', (n) => Number.isFinite(n) && Number(n) >= 1),
    max: duration,
    jitter: check.satisfying<number | boolean>(
      'true, false or a number from 0 to 1',
      (n) => typeof n === 'boolean' || (typeof n === 'number' && n >= 0 && n <= 1),
    ),
  },
  'base',
);

const exponential = check.transform(exponentialFields, (given): BackoffPolicy => {
  const { base, factor = 2, max = MAX_DURATION, jitter = 0 } = given;
  return { type: 'exponential', base, factor, max, jitter: jitter === true ? 0.5 : Number(jitter) };
});

const named = check.custom((name): BackoffPolicy => {
  if (name === 'linear' || name === 'polynomial') return { type: name };
  throw new check.BadValue(
    `${show(name)} is not a backoff; use "linear", "polynomial", a duration, { base, factor } or a function`,
  );
});

const fixed = check.transform(duration, (wait): BackoffPolicy => ({ type: 'fixed', wait }));
const custom = check.transform(check.callable<() => unknown>(), (delayOf): BackoffPolicy => ({
  type: 'custom',
  delayOf,
}));

export const backoff = check.choose((value) => {
  if (typeof value === 'function') return custom;
  if (isRecord(value)) return exponential;
  return typeof value === 'string' && !/\d/.test(value) ? named : fixed;
});

const bounded = (ms: number): number => Math.round(Math.min(ms, MAX_DURATION));

/** The default. */
export const linear: RetryDelay = (attempt, _error, multiplier) => bounded(attempt * multiplier);

/** `path` names the option in the error that is thrown if the user's own function returns no duration. */
export function retryDelayOf(policy: BackoffPolicy, path: string): RetryDelay {
  switch (policy.type) {
    case 'linear':
      return linear;
    case 'polynomial':
      return (attempt) => bounded((5 + attempt ** 4) * SECOND);
    case 'fixed':
      return () => policy.wait;
    case 'exponential':
      return (attempt) => {
        const { base, factor, max, jitter } = policy;
        // The power may overflow to Infinity, and zero times that is NaN.
        const wait = base === 0 ? 0 : Math.min(base * factor ** (attempt - 1), max);
        return bounded(wait * (1 - jitter * Math.random()));
      };
    case 'custom': {
      const { delayOf } = policy;
      return (attempt, error) => duration(delayOf(attempt, error), `${path}'s result`);
    }
  }
}
