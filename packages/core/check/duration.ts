// Durations and times. Users give seconds, strings and Dates; past these checks, everything is in milliseconds.
import { types } from 'node:util';
import { BadValue, custom } from './check.ts';
import { show } from './messages.ts';

/** A number of seconds, or a string such as `'250ms'`, `'30s'`, `'10 minutes'`, `'2h'` or `'1d'`. */
export type Duration = number | string;
/** A `Date`, or an ISO 8601 string with an offset. */
export type Time = Date | string;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
/** Anything longer is a mistake, most often a timestamp. */
export const MAX_DURATION = 50 * 365 * DAY;
/** Lua's JSON keeps 14 digits, which is up to the year 5138. */
const MAX_TIME = Date.UTC(5000, 0);

const DURATION = /^(-?(?:\d*\.)?\d+) *([a-z]*)$/;
const UNITS = [
  { names: /^(ms|msecs?|milliseconds?)$/, ms: 1 },
  { names: /^(s|secs?|seconds?|)$/, ms: SECOND },
  { names: /^(m|mins?|minutes?)$/, ms: MINUTE },
  { names: /^(h|hrs?|hours?)$/, ms: HOUR },
  { names: /^(d|days?)$/, ms: DAY },
  { names: /^(w|weeks?)$/, ms: 7 * DAY },
];

/** NaN for what is not a duration. */
function parseDuration(value: unknown): number {
  if (typeof value === 'number') return value * SECOND;
  const match = typeof value === 'string' && value.length < 64 && DURATION.exec(value.trim());
  if (!match) return Number.NaN;
  const unit = UNITS.find(({ names }) => names.test(match[2]!));
  return unit ? Number(match[1]) * unit.ms : Number.NaN;
}

function readDuration(value: unknown): number {
  const ms = parseDuration(value);
  if (Number.isNaN(ms)) throw new BadValue(`${show(value)} is not a duration; use seconds or a string like "10m"`);
  if (ms < 0) throw new BadValue(`${show(value)} is negative; a duration is zero or more`);
  if (ms > MAX_DURATION) throw new BadValue(`${show(value)} is over 50 years; a number counts seconds`);
  return Math.round(ms);
}

/** Returns whole milliseconds. */
export const duration = custom(readDuration);

export const positiveDuration = custom((value) => {
  const ms = readDuration(value);
  if (ms === 0) throw new BadValue(`${show(value)} is too short; use at least "1ms"`);
  return ms;
});

const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:?\d\d)$/i;

/** NaN for what is not a time. */
function parseTime(value: unknown): number {
  if (types.isDate(value)) return value.getTime();
  if (typeof value !== 'string') return Number.NaN;
  const day = ISO_TIME.exec(value)?.[1];
  // Date.parse alone would read 30 February as 2 March.
  const dayExists = day && new Date(day).toJSON()?.startsWith(day);
  return dayExists ? Date.parse(value) : Number.NaN;
}

/** Returns milliseconds since 1970. */
export const time = custom((value) => {
  const ms = parseTime(value);
  if (ms < MAX_TIME) return Math.max(ms, 0);
  throw new BadValue(`${show(value)} is not a time; use a Date or a string with an offset, like "2030-01-31T09:00Z"`);
});

const SHOWN_UNITS = [
  { suffix: 'd', size: DAY },
  { suffix: 'h', size: HOUR },
  { suffix: 'm', size: MINUTE },
  { suffix: 's', size: SECOND },
];

/** For messages: `1500` gives `1.5s`. */
export function formatDuration(ms: number): string {
  const { suffix, size } = SHOWN_UNITS.find((unit) => ms >= unit.size) ?? { suffix: 'ms', size: 1 };
  return `${Number((ms / size).toFixed(1))}${suffix}`;
}
