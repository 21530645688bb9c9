import { type CronExpression, CronExpressionParser } from 'cron-parser';
import { type Check, invalid, show, text } from '../check/check.ts';
import { DAY, HOUR, MINUTE } from '../check/duration.ts';
import { messageOf } from '../errors.ts';
import type { JobSpec } from './record.ts';

type Recurrence = Pick<JobSpec, 'name' | 'period' | 'cron' | 'tz'>;

/** No zone moves its clocks by more than two hours. */
const CLOCK_CHANGE_REACH = 3 * HOUR;
const formats = new Map<string, Intl.DateTimeFormat>();

/** How far the zone's clocks are ahead of UTC. */
function offsetAt(tz: string, at: number): number {
  let format = formats.get(tz);
  if (!format) formats.set(tz, (format = new Intl.DateTimeFormat('en', { timeZone: tz, timeZoneName: 'longOffset' })));
  const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(format.format(at)) ?? [];
  return (sign === '-' ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * MINUTE);
}

/** Always in UTC, where the clock never changes. */
function parse({ name, cron }: Recurrence, from: number): CronExpression {
  return CronExpressionParser.parse(cron!, { currentDate: new Date(from), tz: 'UTC', hashSeed: name });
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
  firstCronTime({ name: path, cron }, 0, path);
  return cron;
};

/** What an `H` stands for depends on the job's name, so a pattern that passed its check may still never run. */
export function firstCronTime(recurrence: Recurrence, after: number, path = 'cron'): number {
  try {
    return nextCronTime(recurrence, after);
  } catch (error) {
    throw invalid(path, `${show(recurrence.cron)} is not a pattern that can ever run (${messageOf(error)})`);
  }
}

/** When the zone's clocks show `reading`: twice in autumn's doubled hour. One that spring skips is moved past the gap. */
function momentsOf(reading: number, tz: string): number[] {
  const moments = [reading - DAY, reading + DAY].map((near) => reading - offsetAt(tz, near));
  const real = moments.filter((at) => at + offsetAt(tz, at) === reading);
  return real.length > 0 ? real : moments.slice(0, 1);
}

/**
 * The first cron time after `after`. The pattern is matched against clock readings, which are then placed in the zone.
 * Left to do that itself, cron-parser can drop the run in spring's gap, and throws where clocks move by half an hour.
 * Only a pattern that runs every hour runs in both of autumn's.
 */
export function nextCronTime(recurrence: Recurrence, after: number): number {
  const { tz } = recurrence;
  if (tz === undefined) return parse(recurrence, after).next().getTime();
  const offsets = new Set([after - CLOCK_CHANGE_REACH, after + CLOCK_CHANGE_REACH].map((at) => offsetAt(tz, at)));
  const moments = [...offsets].flatMap((offset) => {
    const pattern = parse(recurrence, after + offset);
    const times = pattern.fields.hour.values.length === 24 ? 2 : 1;
    // In the second of autumn's doubled hours, the next readings may be ones that have had their run.
    for (;;) {
      const coming = momentsOf(pattern.next().getTime(), tz)
        .slice(0, times)
        .filter((at) => at > after);
      if (coming.length > 0) return coming;
    }
  });
  return Math.min(...moments);
}

/** The slot after a run that was due at `slot` and began at `startedAt`. That run stands for any slots in between. */
export function nextSlot(recurrence: Recurrence, slot: number, startedAt: number): number {
  const { period } = recurrence;
  // A run that was started early, by hand, is an extra one.
  if (startedAt < slot) return slot;
  return period === undefined
    ? nextCronTime(recurrence, startedAt)
    : slot + (Math.floor((startedAt - slot) / period) + 1) * period;
}
