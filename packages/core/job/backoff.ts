import { type Check, invalid, isRecord, satisfying, shape, show } from '../check/check.ts';
import { type Duration, duration, MAX_DURATION, SECOND } from '../check/duration.ts';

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

/** The wait in milliseconds after `attempt` (from 1) has failed. `multiplier` is the setting `retryMultiplier`. */
export type RetryDelay = (attempt: number, error: Error, multiplier: number) => number;

const bounded = (ms: number): number => Math.round(Math.min(ms, MAX_DURATION));

export const linear: RetryDelay = (attempt, _error, multiplier) => bounded(attempt * multiplier);

const exponential = shape(
  {
    base: duration,
    factor: satisfying<number>('a number of at least 1', (n) => Number.isFinite(n) && Number(n) >= 1),
    max: duration,
    jitter: satisfying<number | boolean>(
      'true, false or a number from 0 to 1',
      (n) => typeof n === 'boolean' || (typeof n === 'number' && n >= 0 && n <= 1),
    ),
  },
  'base',
);

export const backoff: Check<RetryDelay> = (value, path) => {
  if (value === 'linear') return linear;
  if (value === 'polynomial') return (attempt) => bounded((5 + attempt ** 4) * SECOND);
  if (typeof value === 'function') return (attempt, error) => duration(value(attempt, error), `${path}'s result`);
  if (isRecord(value)) {
    const { base, factor = 2, max = MAX_DURATION, jitter = 0 } = exponential(value, path);
    const share = jitter === true ? 0.5 : Number(jitter);
    return (attempt) => bounded(Math.min(base && base * factor ** (attempt - 1), max) * (1 - share * Math.random()));
  }
  if (typeof value === 'string' && !/\d/.test(value)) {
    throw invalid(
      path,
      `${show(value)} is not a backoff; use "linear", "polynomial", a duration, { base, factor } or a function`,
    );
  }
  const wait = duration(value, path);
  return () => wait;
};
