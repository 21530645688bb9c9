// Durations and times. Users give seconds, strings and Dates; past these checks, everything is in milliseconds.
import { types } from 'node:util';
import { BadValue, custom } from './check.ts';
import { show } from './messages.ts';

/** A number of seconds, or a string such as `'250ms'`, `'30s'`, `'10 minutes'`, `'1h30m'` or `'PT10M'`. */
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

const ISO_DURATION = /^P(?!$)(?:([\d.]+)W)?(?:([\d.]+)D)?(?:T(?!$)(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$/i;
const ISO_UNITS = [7 * DAY, DAY, HOUR, MINUTE, SECOND];
const MONTHS_OR_YEARS = /^P[^T]*\d[YM]|\d *(y|yrs?|years?|mos?|months?)\b/i;

function parseOneUnit(text: string): number {
  const match = DURATION.exec(text);
  const unit = match && UNITS.find(({ names }) => names.test(match[2]!));
  return unit ? Number(match[1]) * unit.ms : Number.NaN;
}

/** `1h30m`, or `1 Hour and 30 Minutes`. Each part needs a unit, smaller than the one before it. */
function parseSeveralUnits(text: string): number {
  // A capital M is a month to many libraries.
  if (/[\d\s]M(?![a-zA-Z])/.test(text)) return Number.NaN;
  let total = 0;
  let lastUnit = Infinity;
  for (const part of text.toLowerCase().split(/(?<=[a-z]),?\s*(?:and\s+)?(?=\d)/)) {
    const [, amount, name] = /^([\d.]+)\s*([a-z]+)$/.exec(part) ?? [];
    const unit = name === undefined ? undefined : UNITS.find(({ names }) => names.test(name))?.ms;
    if (unit === undefined || unit >= lastUnit) return Number.NaN;
    total += Number(amount) * unit;
    lastUnit = unit;
  }
  return total;
}

/** NaN for what is not a duration. */
function parseDuration(value: unknown): number {
  if (typeof value === 'number') return value * SECOND;
  if (typeof value !== 'string' || value.length >= 64) return Number.NaN;
  const text = value.trim();
  const ms = parseOneUnit(text);
  if (!Number.isNaN(ms)) return ms;
  const iso = ISO_DURATION.exec(text);
  if (!iso) return parseSeveralUnits(text);
  return ISO_UNITS.reduce((sum, unit, index) => sum + Number(iso[index + 1] ?? 0) * unit, 0);
}

function notADuration(value: unknown): BadValue {
  const isCalendar = typeof value === 'string' && MONTHS_OR_YEARS.test(value.slice(0, 64));
  const advice = isCalendar ? 'months and years vary in length, so use days' : 'use seconds or a string like "10m"';
  return new BadValue(`${show(value)} is not a duration; ${advice}`);
}

function readDuration(value: unknown): number {
  const ms = parseDuration(value);
  if (Number.isNaN(ms)) throw notADuration(value);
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

/** Rewrites the offsets that SQL and `date` print, ` UTC`, ` +0200` and `+02`, as ISO 8601 has them. */
function withIsoOffset(text: string): string {
  return text
    .trim()
    .replace(/ ?(UTC|GMT)$/i, 'Z')
    .replace(/ (?=[+-])/, '')
    .replace(/(?<=:[\d.]+[+-]\d\d)$/, ':00');
}

/** NaN for what is not a time. */
function parseTime(value: unknown): number {
  if (types.isDate(value)) return value.getTime();
  if (typeof value !== 'string' || value.length >= 64) return Number.NaN;
  const match = ISO_TIME.exec(value) ?? ISO_TIME.exec(withIsoOffset(value));
  const day = match?.[1];
  // Date.parse alone would read 30 February as 2 March.
  const dayExists = day && new Date(day).toJSON()?.startsWith(day);
  return dayExists ? Date.parse(match[0]) : Number.NaN;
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
