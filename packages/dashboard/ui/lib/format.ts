const whole = new Intl.NumberFormat('en');
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });
const precise = new Intl.NumberFormat('en', {
  maximumSignificantDigits: 2,
  roundingPriority: 'morePrecision',
  maximumFractionDigits: 0,
});

export const number = (value: number): string => whole.format(Math.round(value));
export const compact = (value: number): string => short.format(value);
/** Exact below 100,000, and compact from there on, so that it fits a narrow column. */
export const count = (value: number): string => (value < 100_000 ? number(value) : compact(value));
export const rate = (value: number): string => (value < 10_000 ? precise.format(value) : compact(value));
export const percent = (fraction: number): string => `${precise.format(fraction * 100)}%`;
export const plural = (value: number, noun: string): string => `${number(value)} ${noun}${value === 1 ? '' : 's'}`;
export const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['m', 60],
  ['s', 1],
] as const;

/** In its two largest units, as in `2h 5m`. */
export function coarseDuration(ms: number): string {
  const seconds = Math.round(Math.max(0, ms) / 1000);
  const index = UNITS.findIndex(([, size]) => seconds >= size);
  if (index === -1) return '0s';
  const [unit, size] = UNITS[index]!;
  const [smaller, smallerSize] = UNITS[index + 1] ?? UNITS[3];
  const rest = Math.floor((seconds % size) / smallerSize);
  return `${Math.floor(seconds / size)}${unit}${rest ? ` ${rest}${smaller}` : ''}`;
}

/** Like `coarseDuration`, but with milliseconds and fractions of a second, for the run time of one job. */
export function duration(ms: number): string {
  if (ms < 999.5) return `${ms < 1 ? Number(Math.max(0, ms).toFixed(1)) : precise.format(ms)}ms`;
  return ms < 59_500 ? `${precise.format(ms / 1000)}s` : coarseDuration(ms);
}

export function relative(ms: number): string {
  if (Math.abs(ms) < 1000) return 'now';
  return ms > 0 ? `in ${coarseDuration(ms)}` : `${coarseDuration(-ms)} ago`;
}

const full = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'long' });
export const fullTime = (time: string | number): string => full.format(new Date(time));
export const durationBetween = (from: string, to: string): string => duration(Date.parse(to) - Date.parse(from));
