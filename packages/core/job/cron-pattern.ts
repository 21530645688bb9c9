// Reads cron patterns as people and other schedulers write them. recurrence.ts works out when they run.
//
// A pattern is stored with its job, and older nodes hand it straight to cron-parser. So what that refuses is rewritten
// here in a form that it takes. What it takes stays as typed, or an unchanged schedule would look changed.
import { positiveDuration } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { show } from '../check/messages.ts';
import { neverRuns, nextCronTime, parseCron } from './recurrence.ts';

interface Field {
  unit: string;
  min: number;
  /** How many values it has. */
  size: number;
  names?: string[];
}

const MONTHS = 'january february march april may june july august september october november december'.split(' ');
const WEEKDAYS = 'sunday monday tuesday wednesday thursday friday saturday'.split(' ');
const WEEKDAY: Field = { unit: 'weekday', min: 0, size: 7, names: WEEKDAYS };
/** A pattern of five fields has the last five. */
export const CRON_FIELDS: Field[] = [
  { unit: 'second', min: 0, size: 60 },
  { unit: 'minute', min: 0, size: 60 },
  { unit: 'hour', min: 0, size: 24 },
  { unit: 'day', min: 1, size: 31 },
  { unit: 'month', min: 1, size: 12, names: MONTHS },
  WEEKDAY,
];

/** The number of a weekday, but not a step (`/2`) or an ordinal (`#2`). */
export const WEEKDAY_NUMBER = /(?<![/#\d])\d+/g;
const INTERVAL = /^(?:@every (?<go>.+)|rate\((?<aws>.+)\))$/i;
const RANGE = /^(?<from>\d+|\*)(?:-(?<to>\d+))?(?:\/(?<step>[1-9]\d*))?$/;

/** The period that `@every 5m` or `rate(5 minutes)` stands for, in milliseconds. */
export function periodOfPattern(cron: string): number | undefined {
  const interval = INTERVAL.exec(cron)?.groups;
  return interval && positiveDuration(interval.go ?? interval.aws, 'cron');
}

/** AWS's fields are minute, hour, day, month, weekday and year, with one `?`, where we have the hour or the month. */
export function isAwsPattern(fields: string[]): boolean {
  const marks = fields.filter((field) => field === '?').length;
  return fields.length === 6 && marks === 1 && (fields[2] === '?' || fields[4] === '?');
}

/** Converts a pattern of AWS or Quartz that ends with a year. Both count weekdays from Sunday as 1. */
function withoutYear(fields: string[]): string[] {
  const weekdays = fields.at(-2)!.replaceAll(WEEKDAY_NUMBER, (digits) => {
    if (/^[1-7]$/.test(digits)) return String(Number(digits) - 1);
    throw new check.BadValue(`${show(fields.join(' '))} ends with a year, so its weekdays are 1 to 7, or names`);
  });
  // Their `1/2` ends at Saturday, and ours would go on to 7, which is Sunday.
  const bounded = weekdays.replaceAll(/(?<![-\d])(\d)\//g, '$1-6/');
  const converted = [...fields.slice(0, -2), bounded].map((field) => (field === '?' ? '*' : field));
  if (fields.at(-1) === '*') return converted;
  const advice = `use ${show(converted.join(' '))}, or runAt for a single run`;
  throw new check.BadValue(`${show(fields.join(' '))} ends with a year, which cron cannot limit; ${advice}`);
}

/** The values of `3`, `1-5` or `22-4/2`, which runs round the end of its field. Undefined for anything else. */
function valuesOf(item: string, field: Field): number[] | undefined {
  const { min, size } = field;
  const max = field === WEEKDAY ? 7 : min + size - 1;
  const range = RANGE.exec(item)?.groups;
  if (!range) return undefined;
  const from = range.from === '*' ? min : Number(range.from);
  const to = Number(range.to ?? (range.from === '*' || range.step ? max : from));
  if (Math.min(from, to) < min || Math.max(from, to) > max) return undefined;
  const end = to < from ? to + size : to;
  const values: number[] = [];
  for (let value = from; value <= end; value += Number(range.step ?? 1)) values.push(min + ((value - min) % size));
  return values;
}

/** 1, 2, 3 and 5 give `1-3` and `5`. */
function toRanges(values: Set<number>): string[] {
  const sorted = [...values].toSorted((a, b) => a - b);
  const ends = sorted.filter((value) => !values.has(value + 1));
  const starts = sorted.filter((value) => !values.has(value - 1));
  return starts.map((start, index) => (start === ends[index] ? String(start) : `${start}-${ends[index]}`));
}

/** Writes a field without long names, overlaps, or ranges that run round its end. */
function simplify(text: string, field: Field): string {
  const numbered = text.replaceAll(/[a-z]{3,}/gi, (word) => {
    const index = field.names?.findIndex((name) => name.startsWith(word.toLowerCase())) ?? -1;
    return index < 0 ? word : String(field.min + index);
  });
  const items = [...new Set(numbered.split(','))];
  const values = new Set(items.flatMap((item) => valuesOf(item, field) ?? []));
  return [...toRanges(values), ...items.filter((item) => !valuesOf(item, field))].join(',');
}

function parserTakes(text: string, field: Field): boolean {
  try {
    parseCron({ name: 'cron', cron: CRON_FIELDS.map((each) => (each === field ? text : '*')).join(' ') }, 0);
    return true;
  } catch {
    return false;
  }
}

function normalize(pattern: string): string {
  if (/^@\w+$/.test(pattern)) return pattern.toLowerCase().replace('@midnight', '@daily');
  const given = pattern.replace(/^cron\( ?(.*?) ?\)$/i, '$1').split(' ');
  const isQuartzWithYear = given.length === 7 && (given[3] === '?' || given[5] === '?');
  const texts = isQuartzWithYear || isAwsPattern(given) ? withoutYear(given) : given;
  if (texts.length !== 5 && texts.length !== 6) throw wrongFieldCount(pattern);
  const fields = CRON_FIELDS.slice(-texts.length);
  return texts
    .map((text, index) => (text === '*' || parserTakes(text, fields[index]!) ? text : simplify(text, fields[index]!)))
    .join(' ');
}

function wrongFieldCount(value: unknown): check.BadValue {
  return new check.BadValue(`${show(value)} does not have five or six fields; use a pattern like "0 9 * * 1-5"`);
}

const singleSpaced = check.custom((value) => {
  if (typeof value !== 'string' || value.trim() === '') throw wrongFieldCount(value);
  return value.trim().replaceAll(/\s+/g, ' ');
});

/** Returns the pattern to store, or else an interval, for `periodOfPattern`. */
export const cronPattern = check.transform(check.pipe(singleSpaced, check.text), (given) => {
  if (periodOfPattern(given) !== undefined) return given;
  const cron = normalize(given);
  try {
    // The job's name is not known here, so any name must do.
    nextCronTime({ name: 'cron', cron }, 0);
  } catch (error) {
    throw new check.BadValue(neverRuns(given, error));
  }
  return cron;
});
