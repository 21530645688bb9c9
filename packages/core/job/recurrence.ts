// When a recurring job runs. A **slot** is the time that one of its runs is due at.
import { createRequire } from 'node:module';
import type { CronExpression } from 'cron-parser';
import { DAY, HOUR, MINUTE } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { invalid, show } from '../check/messages.ts';
import { messageOf } from '../errors.ts';
import type { JobSpec } from './record.ts';

type Recurrence = Pick<JobSpec, 'name' | 'period' | 'cron' | 'tz'>;

/** No zone moves its clocks by more than two hours. */
const CLOCK_CHANGE_REACH = 3 * HOUR;
const formats = new Map<string, Intl.DateTimeFormat>();

/** How far the zone's clocks are ahead of UTC. */
function offsetAt(tz: string, at: number): number {
  let format = formats.get(tz);
  if (!format) {
    format = new Intl.DateTimeFormat('en', { timeZone: tz, timeZoneName: 'longOffset' });
    formats.set(tz, format);
  }
  const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(format.format(at)) ?? [];
  return (sign === '-' ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * MINUTE);
}

/** The pattern's times after `from`, as if in UTC, whose clocks never change. The job's name decides what an `H` is. */
export function parseCron({ name, cron }: Recurrence, from: number): CronExpression {
  // Loaded on first use, since most processes never see a cron pattern.
  const { CronExpressionParser } = createRequire(import.meta.url)('cron-parser') as typeof import('cron-parser');
  return CronExpressionParser.parse(cron!, { currentDate: new Date(from), tz: 'UTC', hashSeed: name });
}

export const timeZone = check.transform(check.text, (tz) => {
  try {
    offsetAt(tz, 0);
  } catch {
    throw new check.BadValue(`${show(tz)} is not a time zone; use a name like "Europe/London"`);
  }
  return tz;
});

export const neverRuns = (cron: string | undefined, error: unknown): string =>
  `${show(cron)} is not a pattern that can ever run (${messageOf(error)})`;

/**
 * As `nextCronTime`, for a new job. With this job's name, a pattern with an `H` may never run though it passed its
 * check.
 */
export function firstCronTime(recurrence: Recurrence, after: number): number {
  try {
    return nextCronTime(recurrence, after);
  } catch (error) {
    throw invalid('cron', neverRuns(recurrence.cron, error));
  }
}

/**
 * The moments at which the zone's clocks show `reading`. They differ in the hour that is repeated when clocks go back.
 * A reading that is skipped when clocks go forward is moved past the gap.
 */
export function momentsOf(reading: number, tz: string): number[] {
  const moments = [reading - DAY, reading + DAY].map((near) => reading - offsetAt(tz, near));
  const real = moments.filter((at) => at + offsetAt(tz, at) === reading);
  return real.length > 0 ? real : moments.slice(0, 1);
}

/**
 * Whether the pattern is an interval at this reading, and not a time of day: it runs at least every half hour, or in
 * three or more hours in a row. Only an interval runs both times through a repeated hour.
 */
function isInterval({ fields }: CronExpression, reading: number): boolean {
  const minutes: readonly number[] = fields.minute.values;
  const hours: readonly number[] = fields.hour.values;
  if (minutes.length * fields.second.values.length > 2 || minutes[1] === minutes[0]! + 30) return true;
  const runsIn = (hoursLater: number): boolean => hours.includes(new Date(reading + hoursLater * HOUR).getUTCHours());
  return [-2, -1, 0].some((first) => runsIn(first) && runsIn(first + 1) && runsIn(first + 2));
}

/**
 * The first cron time after `after`. The pattern is matched against clock readings, which are then placed in the zone.
 * Given the zone itself, cron-parser can drop a run in a skipped hour, and throws where clocks move by half an hour.
 */
export function nextCronTime(recurrence: Recurrence, after: number): number {
  const { tz } = recurrence;
  if (tz === undefined) return parseCron(recurrence, after).next().getTime();
  const offsets = new Set([after - CLOCK_CHANGE_REACH, after + CLOCK_CHANGE_REACH].map((at) => offsetAt(tz, at)));
  const moments = [...offsets].flatMap((offset) => {
    const pattern = parseCron(recurrence, after + offset);
    // The second time through that hour, the next readings may be ones that have had their run.
    for (;;) {
      const reading = pattern.next().getTime();
      const coming = momentsOf(reading, tz)
        .slice(0, isInterval(pattern, reading) ? 2 : 1)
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
  if (period === undefined) return nextCronTime(recurrence, startedAt);
  const missedSlots = Math.floor((startedAt - slot) / period);
  return slot + (missedSlots + 1) * period;
}
