// Small checks for what users type. Each returns the value in the form that we use, or says what is wrong with it.
import { inspect } from 'node:util';
import { JobReactorError } from '../errors.ts';

export type Check<T> = (value: unknown, path: string) => T;
export type Checked<Fields extends Record<string, Check<unknown>>> = { [K in keyof Fields]?: ReturnType<Fields[K]> };

const MAX_TEXT = 256;

/** A short form of a value, safe to print. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  return inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 5, maxStringLength: 40 }).slice(0, 120);
}

export function invalid(path: string, problem: string): JobReactorError {
  return new JobReactorError('INVALID_OPTION', `${path}: ${problem}`);
}

export function satisfying<T>(wanted: string, test: (value: unknown) => boolean): Check<T> {
  return (value, path) => {
    if (!test(value)) throw invalid(path, `${show(value)} is not ${wanted}`);
    return value as T;
  };
}

export const boolean = satisfying<boolean>('true or false', (value) => typeof value === 'boolean');

const shortText = satisfying<string>(
  `a string of 1 to ${MAX_TEXT} whole characters`,
  (value) => typeof value === 'string' && value.length > 0 && value.length <= MAX_TEXT && value.isWellFormed(),
);

/** The wire's decoder may drop a leading byte order mark, and the two ends would then mean different things. */
export const text: Check<string> = (value, path) => {
  const checked = shortText(value, path);
  if (checked.charCodeAt(0) !== 0xfeff) return checked;
  throw invalid(path, `${show(checked)} starts with an invisible byte order mark (U+FEFF); trim() removes it`);
};

/** Keys often come from a database, as numbers. */
export const key: Check<string> = (value, path) =>
  text(Number.isFinite(value) || typeof value === 'bigint' ? String(value) : value, path);

export function callable<F>(): Check<F> {
  return satisfying('a function', (value) => typeof value === 'function');
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Check<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return satisfying(`a whole number ${range}`, (n) => Number.isInteger(n) && Number(n) >= min && Number(n) <= max);
}

export function oneOf<const T extends string>(...choices: T[]): Check<T> {
  return (value, path) => {
    if (choices.includes(value as T)) return value as T;
    throw invalid(path, `${show(value)} is not one of ${choices.join(', ')}`);
  };
}

/** One item or an array of them. */
export function list<T>(item: Check<T>, max = 1000): Check<T[]> {
  return (value, path) => {
    if (!Array.isArray(value)) return [item(value, path)];
    if (value.length > max) throw invalid(path, `${value.length} items are too many; the limit is ${max}`);
    return Array.from(value, (each, index) => item(each, `${path}[${index}]`));
  };
}

/** Not a Date, a Map or a promise, which have no fields, and so would pass for an empty set of options. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return !(value instanceof Date || value instanceof Map || value instanceof Set || value instanceof Promise);
}

/** An object with only these fields. One set to `undefined` counts as absent. An empty path names fields bare. */
export function shape<Fields extends Record<string, Check<unknown>>, Needed extends keyof Fields & string = never>(
  fields: Fields,
  ...needed: Needed[]
): Check<Checked<Fields> & { [K in Needed]: ReturnType<Fields[K]> }> {
  return (value, path) => {
    if (!isRecord(value)) throw invalid(path || 'options', `${show(value)} is not an object`);
    const checked: Record<string, unknown> = {};
    for (const name of Object.keys(value)) {
      const at = path ? `${path}.${name}` : name;
      if (!Object.hasOwn(fields, name)) throw unknownOption(at, name, Object.keys(fields));
      if (value[name] !== undefined) checked[name] = fields[name]!(value[name], at);
    }
    for (const name of needed) if (checked[name] === undefined) throw invalid(path, `${name} is missing`);
    return checked as never;
  };
}

/** What other job systems call our options. */
const ELSEWHERE = new Map([
  ['delay', 'after'],
  ['attempts', 'maxAttempts'],
  ['retries', 'maxAttempts'],
  ['jobId', 'id'],
  ['repeat', 'period'],
  ['every', 'period'],
  ['timezone', 'tz'],
  ['limiter', 'rateLimit'],
  ['connection', 'storage'],
  ['redis', 'storage'],
]);

function unknownOption(path: string, name: string, known: string[]): JobReactorError {
  const guess = known.find((each) => each === ELSEWHERE.get(name)) ?? nearest(name, known);
  const hint = guess ? `did you mean "${guess}"?` : `the options are ${known.join(', ')}`;
  return new JobReactorError('INVALID_OPTION', `unknown option ${show(path)}; ${hint}`);
}

/** The candidate that `word` is most likely a misspelling of. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  if (word.length > MAX_TEXT) return undefined;
  let best: string | undefined;
  let bestDistance = Math.max(2, word.length / 3) + 0.5;
  for (const candidate of candidates) {
    const distance = editDistance(word.toLowerCase(), candidate.toLowerCase());
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}
