import { formatDuration, printable, SECOND } from '../../core/index.ts';
import type { JobSummary } from '../../monitor/index.ts';

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** Quotes text in full. Core's `show` would cut a long id short. */
export function quote(text: string): string {
  return printable(JSON.stringify(text));
}

/** `3m ago`, or `in 2h`. */
export function relativeTime(time: Date): string {
  const ms = time.getTime() - Date.now();
  if (Math.abs(ms) < SECOND) return 'now';
  return ms > 0 ? `in ${formatDuration(ms)}` : `${formatDuration(-ms)} ago`;
}

export function timestamp(time: Date | undefined): string | undefined {
  return time && `${time.toISOString().replace(/\.\d+/, '')} (${relativeTime(time)})`;
}

export function recurrence({ cron, tz = 'UTC', period }: JobSummary): string | undefined {
  if (cron !== undefined) return `${cron} (${tz})`;
  return period === undefined ? undefined : `every ${formatDuration(period * SECOND)}`;
}

export function errorLine({ lastError }: JobSummary): string | undefined {
  return lastError && `${lastError.name}: ${lastError.message}`;
}
