// How everything that a user passes in is checked: options, settings, flags and query strings.
//
// A check is a zod schema that can be called. It returns the value in the form that we use, or throws an
// `INVALID_OPTION` error about the first problem:
//
//     const rateLimit = check.shape({ max: check.integer(1), per: duration }, 'max', 'per');
//     rateLimit({ max: 5, per: '1s' }, 'rateLimit');   // { max: 5, per: 1000 }
//     rateLimit({ max: 0, per: '1s' }, 'rateLimit');   // rateLimit.max: 0 is not a whole number of at least 1
//
// This file has the ways to make and combine checks, and values.ts has the common ones. Checks are costly to make and
// cheap to call, so make them once, at the top of a module.
import * as z from 'zod/mini';
import type { JobReactorError } from '../errors.ts';
import { isRecord } from '../util/is-record.ts';
import { invalid, joinPath, show, unknownOption, unknownOptionHint } from './messages.ts';

export interface Check<T> {
  /** `path` names the value in a message. Leave it out for a call's own options, whose fields are then named bare. */
  (value: unknown, path?: string): T;
  readonly schema: z.ZodMiniType<T>;
}

export type Fields = Record<string, Check<unknown>>;

/** What `shape` returns for these fields. */
export type Checked<F extends Fields, Needed extends keyof F = never> = { [K in keyof F]?: ReturnType<F[K]> } & {
  [K in Needed]: ReturnType<F[K]>;
};

/**
 * What a `custom` check throws. It says what is wrong with the value, or with one `field` of it, but not where that is.
 */
export class BadValue extends Error {
  readonly field: string | undefined;

  constructor(problem: string, field?: string) {
    super(problem);
    this.field = field;
  }
}

function errorOf(issue: z.core.$ZodIssue, root: string): JobReactorError {
  const path = issue.path.reduce(joinPath, root);
  if (issue.code === 'unrecognized_keys') return unknownOption(joinPath(path, issue.keys[0]!), issue.message);
  return invalid(path || 'options', issue.message);
}

function parse<T>(schema: z.ZodMiniType<T>, value: unknown, path = ''): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw errorOf(result.error.issues[0]!, path);
}

/**
 * Makes a check of any schema whose issues have messages of our own. A call runs `shortcut` in place of the schema, if
 * there is one, so the two must agree.
 */
export function fromSchema<T>(schema: z.ZodMiniType<T>, shortcut?: (value: unknown, path?: string) => T): Check<T> {
  const call = shortcut ?? ((value: unknown, path?: string): T => parse(schema, value, path));
  return Object.assign(call, { schema });
}

/** `read` returns the value in the form that we use, or throws a `BadValue`. It must not return a promise. */
export function custom<T>(read: (value: unknown) => T): Check<T> {
  const schema = z.transform((value, { issues }) => {
    // zod goes on down a pipe after an unknown option, but `read` may count on the check before it having passed.
    if (issues.length > 0) return z.NEVER;
    try {
      return read(value);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      issues.push({ code: 'custom', input: value, message: error.message, path: error.field ? [error.field] : [] });
      return z.NEVER;
    }
  }) as z.ZodMiniType<T>;
  // Names, ids and durations are checked for every job, so a direct call skips zod and its allocations.
  return fromSchema(schema, (value, path = '') => {
    try {
      return read(value);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      throw invalid(error.field ? joinPath(path, error.field) : path || 'options', error.message);
    }
  });
}

/** Passes a value unchanged if `test` holds. Else the message is "… is not `wanted`". */
export function satisfying<T>(wanted: string, test: (value: unknown) => boolean): Check<T> {
  return custom((value) => {
    if (!test(value)) throw new BadValue(`${show(value)} is not ${wanted}`);
    return value as T;
  });
}

/** Refuses every value. */
export function never(problem: string): Check<never> {
  return custom(() => {
    throw new BadValue(problem);
  });
}

/** Gives what `first` returns to `second`. */
export function pipe<T>(first: Check<unknown>, second: Check<T>): Check<T> {
  return fromSchema(z.pipe(first.schema, second.schema), (value, path) => second(first(value, path), path));
}

/** Gives what `first` returns to `read`, which may throw a `BadValue`. */
export function transform<From, To>(first: Check<From>, read: (value: From) => To): Check<To> {
  return pipe(first, custom(read as (value: unknown) => To));
}

/** For a value of several forms. Unlike a zod union, it reports the problem with just the form that `pick` chose. */
export function choose<T>(pick: (value: unknown) => Check<T>): Check<T> {
  const schema = z.transform((value, { issues }) => {
    const result = pick(value).schema.safeParse(value);
    if (result.success) return result.data;
    issues.push(result.error.issues[0] as z.core.$ZodRawIssue);
    return z.NEVER;
  }) as z.ZodMiniType<T>;
  return fromSchema(schema, (value, path) => pick(value)(value, path));
}

/** One item or an array of them. It always returns an array. */
export function list<T>(item: Check<T>, max = 1000): Check<T[]> {
  const one = transform(item, (checked) => [checked]);
  const shortEnough = z.maxLength(max, {
    error: ({ input }) => `${(input as unknown[]).length} items are too many; the limit is ${max}`,
  });
  const many = fromSchema(z.pipe(z.any().check(shortEnough), z.array(item.schema)));
  return choose((value) => (Array.isArray(value) ? many : one));
}

/** An object with only these fields, of which `needed` must be given. A field set to `undefined` counts as absent. */
export function shape<F extends Fields, Needed extends keyof F & string = never>(
  fields: F,
  ...needed: Needed[]
): Check<Checked<F, Needed>> {
  const names = Object.keys(fields);
  // zod would also read inherited fields, and would copy an `undefined`, which could then hide a default.
  const givenFields = custom((value) => {
    if (!isRecord(value)) throw new BadValue(`${show(value)} is not an object`);
    const given = Object.entries(value).filter(([name, field]) => field !== undefined || !names.includes(name));
    return Object.fromEntries(given);
  });
  const object = z
    .strictObject(Object.fromEntries(names.map((name) => [name, z.optional(fields[name]!.schema)])), {
      error: (issue) => (issue.code === 'unrecognized_keys' ? unknownOptionHint(issue.keys[0]!, names) : undefined),
    })
    .check(...needed.map((name) => z.refine<object>((checked) => name in checked, `${name} is missing`)));
  const schema: z.ZodMiniType = z.pipe(givenFields.schema, object);
  return fromSchema(schema as z.ZodMiniType<Checked<F, Needed>>);
}
