// How long a failed delivery waits: the webhook's backoff, and the server's `Retry-After`.
import { backoff, type BackoffPolicy, check, DAY, isRecord, retryDelayOf, SECOND } from '../../core/index.ts';

const DEFAULTS = { base: '10m', factor: 3, max: '1d' };
/**
 * After this many attempts, `Retry-After` can only lengthen the wait. Else a server that says "in 5 s" all through an
 * hour's outage would use up ten attempts in a minute.
 */
const MAX_SHORTENED_WAITS = 3;

/** The seconds that `Retry-After` asks for, up to a day. */
export function retryAfter(headers: Record<string, string>): number | undefined {
  const value = headers['retry-after']?.trim() ?? '';
  // A date counts from the server's own clock, which may differ from ours.
  const ms = /^\d+$/.test(value) ? Number(value) * SECOND : httpDate(value) - (httpDate(headers.date) || Date.now());
  return Number.isNaN(ms) ? undefined : Math.min(Math.max(ms, 0), DAY) / SECOND;
}

/** Every form of HTTP date starts with the weekday and is in GMT. `Date.parse` alone would also take "1.5". */
function httpDate(text = ''): number {
  if (!/^(Mon|Tue|Wed|Thu|Fri|Sat|Sun)/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith('GMT') ? text : `${text} GMT`);
}

const notLinear = check.never('a webhook has no "linear"; use a function like (attempt) => attempt * 5');
const changedDefaults = check.pipe(
  check.custom((changes) => {
    const given = Object.entries(changes as object).filter(([, value]) => value !== undefined);
    return { ...DEFAULTS, ...Object.fromEntries(given) };
  }),
  backoff,
);
const backoffPolicy = check.choose<BackoffPolicy>((value) => {
  if (value === 'linear') return notLinear;
  return isRecord(value) ? changedDefaults : backoff;
});

/** Checks the option `backoff`. Returns the job's backoff function, in seconds, which also heeds `Retry-After`. */
export const webhookBackoff = check.transform(backoffPolicy, (policy) => {
  const delayOf = retryDelayOf(policy, 'backoff');
  return (attempt: number, error: Error): number => {
    // Only "linear" uses the multiplier.
    const usual = delayOf(attempt, error, 0) / SECOND;
    const asked = (error as { retryAfter?: unknown }).retryAfter;
    if (typeof asked !== 'number') return usual;
    return attempt <= MAX_SHORTENED_WAITS ? asked : Math.max(asked, usual);
  };
});
