// A `runAt` with no offset, such as `2031-07-01 09:00`, which the option `tz` places in a zone.
import { time } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { invalid, show } from '../check/messages.ts';
import { momentsOf } from './recurrence.ts';

const LOCAL_TIME = /^\s*(\d{4}-\d\d-\d\d)(?:[T ](\d?\d)(:\d\d(?::\d\d(?:\.\d{1,9})?)?))?\s*$/i;

export interface LocalTime {
  given: string;
  /** What the zone's clocks show, counted as if they were UTC's. */
  reading: number;
}

const localTime = check.custom((value): LocalTime => {
  const [given, day, hour = '0', rest = ':00'] = LOCAL_TIME.exec(value as string)!;
  try {
    return { given, reading: time(`${day}T${hour.padStart(2, '0')}${rest}Z`) };
  } catch {
    throw new check.BadValue(`${show(value)} is not a time that a calendar and a clock can show`);
  }
});

/** Returns milliseconds since 1970, or what `placeInZone` takes. */
export const timeOrLocalTime = check.choose<number | LocalTime>((value) =>
  typeof value === 'string' && LOCAL_TIME.test(value) ? localTime : time,
);

/** As with cron, a time that clocks show twice is the first of the two, and one that they skip is moved past the gap. */
export function placeInZone({ given, reading }: LocalTime, tz: string | undefined): number {
  if (tz !== undefined) return Math.max(Math.min(...momentsOf(reading, tz)), 0);
  const advice = 'give tz too, or use a Date or a string with an offset, like "2030-01-31T09:00Z"';
  throw invalid('runAt', `${show(given)} is not a time until it has a zone; ${advice}`);
}
