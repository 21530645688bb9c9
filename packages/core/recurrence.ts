import { type CronExpression, CronExpressionParser } from 'cron-parser';
import { type Check, invalid, show, text } from './check.ts';
import { HOUR } from './duration.ts';
import { messageOf } from './errors.ts';
import type { JobSpec } from './job.ts';

type Recurrence = Pick<JobSpec, 'name' | 'period' | 'cron' | 'tz'>;

/** No zone moves its clocks by more than two hours. */
const CLOCK_CHANGE_REACH = 3 * HOUR;
const formats = new Map<string, Intl.DateTimeFormat>();

function offsetAt(tz: string, at: number): string | undefined {
  let format = formats.get(tz);
  if (!format) formats.set(tz, (format = new Intl.DateTimeFormat('en', { timeZone: tz, timeZoneName: 'longOffset' })));
  return format.formatToParts(at).find(({ type }) => type === 'timeZoneName')?.value;
}

function parse({ name, cron, tz = 'UTC' }: Recurrence, from: number): CronExpression {
  return CronExpressionParser.parse(cron!, { currentDate: new Date(from), tz, hashSeed: name });
}

export const timeZone: Check<string> = (value, path) => {
  const tz = text(value, path);
  try {
    offsetAt(tz, 0);
  } catch {
    throw invalid(path, `${show(tz)} is not a time zone; use a name like "Europe/London"`);
  }
  return tz;
};

export const cronPattern: Check<string> = (value, path) => {
  const fields = typeof value === 'string' ? value.trim().split(/\s+/) : [];
  if (fields.length !== 5 && fields.length !== 6 && !(fields.length === 1 && fields[0]!.startsWith('@'))) {
    throw invalid(path, `${show(value)} does not have five or six fields; use a pattern like "0 9 * * 1-5"`);
  }
  const cron = text(fields.join(' '), path);
  try {
    parse({ name: path, cron }, 0).next();
  } catch (error) {
    throw invalid(path, `${show(value)} is not a pattern that can ever run (${messageOf(error)})`);
  }
  return cron;
};

/**
 * The first cron time after `after`. Asked from just past a clock change, cron-parser repeats autumn's doubled hour
 * and drops the run in spring's gap, so there it walks up from before the change.
 */
export function nextCronTime(recurrence: Recurrence, after: number): number {
  const { tz } = recurrence;
  const before = after - CLOCK_CHANGE_REACH;
  const times = parse(recurrence, tz !== undefined && offsetAt(tz, before) !== offsetAt(tz, after) ? before : after);
  for (;;) {
    const next = times.next().getTime();
    if (next > after) return next;
  }
}

/** The slot after a run that was due at `slot` and began at `startedAt`. That run stands for any slots in between. */
export function nextSlot(recurrence: Recurrence, slot: number, startedAt: number): number {
  const { period } = recurrence;
  const after = Math.max(slot, startedAt);
  return period === undefined
    ? nextCronTime(recurrence, after)
    : slot + (Math.floor((after - slot) / period) + 1) * period;
}
