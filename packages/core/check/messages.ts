// The wording of `INVALID_OPTION` errors: where the input was, what it was, and the way out.
import { inspect } from 'node:util';
import { JobReactorError } from '../errors.ts';
import { nearest } from '../util/spelling.ts';

/** What other job systems call our options. */
const OUR_NAME_FOR = new Map([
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

/** Hides the user and password of a URL in `text`. */
export function maskLogin(text: string): string {
  const start = text.indexOf('://') + '://'.length;
  const end = text.lastIndexOf('@');
  return text.includes('://') && end > start ? `${text.slice(0, start)}***${text.slice(end)}` : text;
}

/** A short form of a value, safe to print. */
export function show(value: unknown): string {
  if (typeof value === 'string') {
    const text = maskLogin(value);
    return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
  }
  return inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 5, maxStringLength: 40 }).slice(0, 120);
}

/**
 * `debounce` and `wait` give `debounce.wait`; `tags` and 1 give `tags[1]`. An empty path leaves a field's name bare.
 */
export function joinPath(path: string, key: PropertyKey): string {
  if (typeof key === 'number') return `${path}[${key}]`;
  return path ? `${path}.${String(key)}` : String(key);
}

export function invalid(path: string, problem: string): JobReactorError {
  return new JobReactorError('INVALID_OPTION', `${path}: ${problem}`);
}

export function unknownOption(path: string, hint: string): JobReactorError {
  return new JobReactorError('INVALID_OPTION', `unknown option ${show(path)}; ${hint}`);
}

/** The way out for someone who gave the option `name`, which is not among those `known`. */
export function unknownOptionHint(name: string, known: readonly string[]): string {
  const guess = known.find((each) => each === OUR_NAME_FOR.get(name)) ?? nearest(name, known);
  return guess ? `did you mean "${guess}"?` : `the options are ${known.join(', ')}`;
}
