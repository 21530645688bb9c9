// Checks for the simple values that many options share.
import * as z from 'zod/mini';
import { BadValue, type Check, custom, fromSchema, satisfying } from './check.ts';
import { show } from './messages.ts';

const MAX_TEXT_LENGTH = 256;
const BYTE_ORDER_MARK = 0xfeff;

/** For a field that is checked elsewhere. */
export const anything = fromSchema(z.unknown());

export const boolean = satisfying<boolean>('true or false', (value) => typeof value === 'boolean');

function readText(value: unknown): string {
  if (typeof value !== 'string' || value === '' || value.length > MAX_TEXT_LENGTH || !value.isWellFormed()) {
    throw new BadValue(`${show(value)} is not a string of 1 to ${MAX_TEXT_LENGTH} whole characters`);
  }
  // MessagePack's decoder may drop a leading mark, and the two ends of a link would then mean different things.
  if (value.charCodeAt(0) === BYTE_ORDER_MARK) {
    throw new BadValue(`${show(value)} starts with an invisible byte order mark (U+FEFF); trim() removes it`);
  }
  return value;
}

/** A short string that is not empty, such as a name. */
export const text = custom(readText);

/** As `text`, but a number is taken as its digits, since keys often come from a database. */
export const key = custom((value) => {
  const isNumber = Number.isFinite(value) || typeof value === 'bigint';
  return readText(isNumber ? String(value) : value);
});

export const path = satisfying<string>('a path', (value) => typeof value === 'string' && value !== '');

const anyFunction = satisfying('a function', (value) => typeof value === 'function');

export function callable<F>(): Check<F> {
  return anyFunction as Check<F>;
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Check<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return custom((value) => {
    if (Number.isInteger(value) && Number(value) >= min && Number(value) <= max) return value as number;
    const advice = typeof value === 'string' && /^\d+$/.test(value) ? '; it is text, so give it as a number' : '';
    throw new BadValue(`${show(value)} is not a whole number ${range}${advice}`);
  });
}

/** As `oneOf`, for a word that people type: in any case, or as one of its `aliases`. */
export function word<const T extends string>(choices: readonly T[], aliases: Record<string, T> = {}): Check<T> {
  const spellings = new Map([...choices.map((choice) => [choice, choice] as const), ...Object.entries(aliases)]);
  return custom((value) => {
    const choice = typeof value === 'string' && spellings.get(value.trim().toLowerCase());
    if (!choice) throw new BadValue(`${show(value)} is not one of ${choices.join(', ')}`);
    return choice;
  });
}

export function oneOf<const T extends string>(...choices: T[]): Check<T> {
  return satisfying(`one of ${choices.join(', ')}`, (value) => choices.includes(value as T));
}
