import { types } from 'node:util';
import { type Check, invalid, show } from './check.ts';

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

const UNITS: Array<[RegExp, number]> = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?|)$/, SECOND],
  [/^(m|mins?|minutes?)$/, MINUTE],
  [/^(h|hrs?|hours?)$/, HOUR],
  [/^(d|days?)$/, DAY],
  [/^(w|weeks?)$/, 7 * DAY],
];

function parse(value: unknown): number {
  if (typeof value === 'number') return value * SECOND;
  const match = typeof value === 'string' && value.length < 64 && /^(-?(?:\d*\.)?\d+) *([a-z]*)$/.exec(value.trim());
  if (!match) return Number.NaN;
  return Number(match[1]) * (UNITS.find(([names]) => names.test(match[2]!))?.[1] ?? Number.NaN);
}

/** In whole milliseconds. */
export const duration: Check<number> = (value, path) => {
  const ms = parse(value);
  if (Number.isNaN(ms)) throw invalid(path, `${show(value)} is not a duration; use seconds or a string like "10m"`);
  if (ms < 0) throw invalid(path, `${show(value)} is negative; a duration is zero or more`);
  if (ms > MAX_DURATION) throw invalid(path, `${show(value)} is over 50 years; a number counts seconds`);
  return Math.round(ms);
};

export const positiveDuration: Check<number> = (value, path) => {
  const ms = duration(value, path);
  if (ms === 0) throw invalid(path, `${show(value)} is too short; use at least "1ms"`);
  return ms;
};

const ISO = /^(\d{4}-\d\d-\d\d)[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:?\d\d)$/i;

function parseTime(value: string): number {
  const day = ISO.exec(value)?.[1];
  // Date.parse reads 30 February as 2 March.
  return day && new Date(day).toJSON()?.startsWith(day) ? Date.parse(value) : Number.NaN;
}

/** In milliseconds since 1970. */
export const time: Check<number> = (value, path) => {
  const ms = types.isDate(value) ? value.getTime() : typeof value === 'string' ? parseTime(value) : Number.NaN;
  if (ms < MAX_TIME) return Math.max(ms, 0);
  throw invalid(path, `${show(value)} is not a time; use a Date or a string with an offset, like "2030-01-31T09:00Z"`);
};

/** For messages: `1500` gives `1.5s`. */
export function formatDuration(ms: number): string {
  const units = [
    ['d', DAY],
    ['h', HOUR],
    ['m', MINUTE],
    ['s', SECOND],
  ] as const;
  const [unit, size] = units.find(([, each]) => ms >= each) ?? ['ms', 1];
  return `${Number((ms / size).toFixed(1))}${unit}`;
}
