// What `enqueueMany`, `flow.add`, `ctx.enqueue` and `ctx.spawn` do when they get a definition in place of a job's name.
import { decode, encode, type EnqueueOptions, isRecord, withDefaultOptions } from '../../core/index.ts';
import type { JobReference } from '../types.ts';
import { registry } from './registry.ts';
import { validate } from './schema.ts';

interface NamedCall<Options> {
  name: string;
  args: unknown;
  options: Options;
  /** Set if the job's schema is asynchronous. It rejects if the args do not fit, and may be left unawaited. */
  validated: Promise<unknown> | undefined;
}

export function isJobReference(value: unknown): value is JobReference {
  return isRecord(value) && typeof value.name === 'string' && typeof value.enqueue === 'function';
}

/** The same call by name, with the definition's `defaults`. Throws if the args do not fit the definition's schema. */
export function toNamedCall<Options>({ name }: JobReference, given: unknown, own: Options): NamedCall<Options> {
  const { args: schema, defaults } = registry.jobs.get(name) ?? {};
  const options = withDefaultOptions(defaults, own as EnqueueOptions | undefined) as Options;
  if (!schema) return { name, args: given, options, validated: undefined };

  // The schema gets a copy: that is what the node will see, and the caller cannot change it while the schema runs.
  const copy = given === undefined ? {} : decode(encode(given, 'args', Infinity));
  const output = validate(name, schema, copy);
  if (!(output instanceof Promise)) return { name, args: given, options, validated: undefined };
  output.catch(() => {});
  return { name, args: copy, options, validated: output };
}
