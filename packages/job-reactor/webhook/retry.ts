import { backoff, type Check, DAY, invalid, isRecord, SECOND } from '../../core/index.ts';

const DEFAULTS = { base: '10m', factor: 3, max: '1d' };
/** A server that says "in 5 s" all through an hour's outage must not use up ten attempts in a minute. */
const ATTEMPTS_THAT_MAY_HURRY = 3;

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

/** The job's backoff, in seconds: the user's or the default one, unless the server asked for another wait. */
export const webhookBackoff: Check<(attempt: number, error: Error) => number> = (value, path) => {
  if (value === 'linear')
    throw invalid(path, 'a webhook has no "linear"; use a function like (attempt) => attempt * 5');
  const changes = isRecord(value) && Object.entries(value).filter(([, each]) => each !== undefined);
  const delay = backoff(changes ? { ...DEFAULTS, ...Object.fromEntries(changes) } : value, path);
  return (attempt, error) => {
    const usual = delay(attempt, error, 0) / SECOND;
    const asked = (error as { retryAfter?: unknown }).retryAfter;
    if (typeof asked !== 'number') return usual;
    return attempt <= ATTEMPTS_THAT_MAY_HURRY ? asked : Math.max(asked, usual);
  };
};
