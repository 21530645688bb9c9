// Other libraries count milliseconds where we count seconds, and `timeout: 30000` is valid either way.
import { isRecord } from '../check/check.ts';
import { DAY, formatDuration, HOUR, SECOND } from '../check/duration.ts';

/** The durations among enqueue options, job options and settings. */
const DURATIONS = new Set(
  [
    ['after', 'period', 'expiresIn', 'keep', 'timeout', 'wait', 'maxWait'],
    ['backoff', 'base', 'per'],
    ['retryMultiplier', 'shutdownTimeout', 'enqueueTimeout', 'lease'],
  ].flat(),
);
const NESTED = new Set(['debounce', 'backoff', 'rateLimit']);

/** A round number of thousands that is no round number of hours or days. */
function looksLikeMilliseconds(seconds: number): boolean {
  const span = seconds * SECOND;
  const round = span > 2 * DAY ? DAY : HOUR / 2;
  return seconds >= 1000 && seconds % 500 === 0 && (span % round !== 0 || span > 366 * DAY);
}

/** A warning for the first duration in `options` that was most likely meant as milliseconds. */
export function millisecondsWarning(options: object, path = ''): string | undefined {
  for (const name in options) {
    const value: unknown = options[name as never];
    if (typeof value === 'number' && looksLikeMilliseconds(value) && DURATIONS.has(name)) {
      const effect = `${name === 'after' ? 'delays the job by' : 'is'} ${formatDuration(value * SECOND)}`;
      return `${path}${name}: ${value} ${effect}; a number counts seconds, so for milliseconds write "${value}ms"`;
    }
    const inner = isRecord(value) && NESTED.has(name) && millisecondsWarning(value, `${path}${name}.`);
    if (inner) return inner;
  }
  return undefined;
}
