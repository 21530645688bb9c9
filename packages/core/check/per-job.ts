// The only objects that are checked by hand: those that come with every job.
//
// zod visits every field that an object may have, and these loops visit only those that it has. For three enqueue
// options, zod took 6 to 12 µs and the loop about 2 (zod 4.6, Node 20, two shared cores).
import { isRecord } from '../util/is-record.ts';
import { type Check, type Checked, type Fields, fromSchema, shape } from './check.ts';
import { invalid, joinPath, show, unknownOption, unknownOptionHint } from './messages.ts';

/** Accepts and refuses what `shape` does, with the same messages. */
export function perJobShape<F extends Fields, Needed extends keyof F & string = never>(
  fields: F,
  ...needed: Needed[]
): Check<Checked<F, Needed>> {
  return fromSchema(shape(fields, ...needed).schema, (value, path = '') => {
    if (!isRecord(value)) throw invalid(path || 'options', `${show(value)} is not an object`);
    const checked: Record<string, unknown> = {};
    for (const name of Object.keys(value)) {
      const fieldPath = joinPath(path, name);
      if (!Object.hasOwn(fields, name)) throw unknownOption(fieldPath, unknownOptionHint(name, Object.keys(fields)));
      if (value[name] !== undefined) checked[name] = fields[name]!(value[name], fieldPath);
    }
    for (const name of needed) {
      if (checked[name] === undefined) throw invalid(path, `${name} is missing`);
    }
    return checked as Checked<F, Needed>;
  });
}

/** For an object whose values are checked later. */
export function onlyKnownNames(options: object, known: readonly string[]): void {
  for (const name in options) {
    if (!known.includes(name) && Object.hasOwn(options, name))
      throw unknownOption(name, unknownOptionHint(name, known));
  }
}
