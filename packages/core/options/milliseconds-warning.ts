// Other libraries count milliseconds where we count seconds, and `timeout: 30000` is valid either way. This spots the
// likely mistakes, for whoever takes the options to log.
import { DAY, formatDuration, HOUR, SECOND } from '../check/duration.ts';
import { isRecord } from '../util/is-record.ts';

/** The durations among enqueue options, job options, settings and flags. */
const DURATIONS = new Set(
  [
    ['after', 'period', 'expiresIn', 'keep', 'timeout', 'wait', 'maxWait'],
    ['backoff', 'base', 'per'],
    ['retryMultiplier', 'shutdownTimeout', 'enqueueTimeout', 'lease', 'watch'],
  ].flat(),
);
/** The options that have durations among their own fields. */
const NESTED = new Set(['debounce', 'backoff', 'rateLimit']);

/** A multiple of 500 which, as seconds, is over a year, or is no whole number of half hours (or of days, if long). */
function looksLikeMilliseconds(seconds: number): boolean {
  if (seconds < 1000 || seconds % 500 !== 0) return false;
  const ms = seconds * SECOND;
  const naturalUnit = ms > 2 * DAY ? DAY : HOUR / 2;
  return ms % naturalUnit !== 0 || ms > 366 * DAY;
}

/** A warning for the first duration in `options` that was most likely meant as milliseconds. */
export function millisecondsWarning(options: object, path = ''): string | undefined {
  for (const name in options) {
    const value: unknown = options[name as never];
    // A flag gives its number as text.
    const seconds = (typeof value === 'number' || typeof value === 'string') && DURATIONS.has(name) ? Number(value) : 0;
    if (looksLikeMilliseconds(seconds)) {
      const effect = `${name === 'after' ? 'delays the job by' : 'is'} ${formatDuration(seconds * SECOND)}`;
      return `${path}${name}: ${seconds} ${effect}; a number counts seconds, so for milliseconds write "${seconds}ms"`;
    }
    const inner = isRecord(value) && NESTED.has(name) && millisecondsWarning(value, `${path}${name}.`);
    if (inner) return inner;
  }
  return undefined;
}
