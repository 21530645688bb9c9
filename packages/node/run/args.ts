// A job's args: decoded for its handler, and encoded again as the chain left them, for a feedback or the next run.
// Used on the node's thread and on worker threads.
import {
  type Config,
  decode,
  decodeOrUndefined,
  encode,
  isKeyed,
  isRecord,
  isRecurring,
  type JobSpec,
  type Payload,
  surelyWantsArgs,
  toError,
  withRequestedOutcome,
} from '../../core/index.ts';
import type { AttemptFacts, ContextHost } from '../context/host.ts';
import type { Definition } from '../definitions/registry.ts';
import { validate } from '../definitions/schema.ts';
import type { AnyArgs } from '../types.ts';

type SizeLimit = Pick<Config, 'maxPayloadBytes'>;

/** Args that cannot be decoded fail the job without a retry. */
export function decodeArgs(payload: Payload): AnyArgs {
  try {
    return decode(payload) as AnyArgs;
  } catch (error) {
    throw withRequestedOutcome(toError(error), { type: 'fatal' });
  }
}

/** Decodes the args, and puts them through the job's schema if it has one. */
export async function validatedArgs({ name, args: schema }: Definition, payload: Payload): Promise<AnyArgs> {
  const args = decodeArgs(payload);
  return schema ? ((await validate(name, schema, args)) as AnyArgs) : args;
}

/** Sets `args.jobItself`, for the setting `mergeJobItselfToArgs`. */
export function addJobItself(args: unknown, facts: AttemptFacts, startedAt: number): void {
  if (!isRecord(args) || !Object.isExtensible(args)) return;
  const { id, spec, attempt, node, enqueuedAt } = facts;
  args.jobItself = {
    id,
    name: spec.name,
    queue: spec.queue,
    attempt,
    state: 'running',
    node,
    enqueuedAt: new Date(enqueuedAt),
    startedAt: new Date(startedAt),
  };
}

/** Whether anyone may read the args as the chain left them: the job's feedback, a duplicate's, or its next run. */
export function wantsFinalArgs(spec: JobSpec): boolean {
  return isKeyed(spec) || surelyWantsArgs(spec);
}

/** Returns undefined for a value that is too large or cannot be encoded. */
export function tryEncode(value: unknown, { maxPayloadBytes }: SizeLimit): Payload | undefined {
  try {
    return encode(value, 'args', maxPayloadBytes);
  } catch {
    return undefined;
  }
}

/** Encodes the args as the chain left them. A field that cannot be encoded, such as a client, keeps its `original`. */
export function encodeFinalArgs(args: unknown, original: Payload, limit: SizeLimit): Payload | undefined {
  const whole = tryEncode(args, limit);
  if (whole !== undefined || !isRecord(args)) return whole;
  const before = decodeOrUndefined(original);
  const fields = Object.entries(Object.getOwnPropertyDescriptors(args)).flatMap(([key, field]) => {
    const isEncodable = field.enumerable && 'value' in field && tryEncode(field.value, limit) !== undefined;
    if (isEncodable) return [[key, field.value]];
    return isRecord(before) && Object.hasOwn(before, key) ? [[key, before[key]]] : [];
  });
  return tryEncode(Object.fromEntries(fields), limit);
}

/**
 * The next run of a recurring job puts its args through the schema again, so it needs the schema's input, while
 * `final` is the schema's output as the chain left it. Returns `original`, with just the fields that the chain changed.
 * For a job that does not recur, returns `final`.
 */
export async function argsForNextRun(
  definition: Definition,
  original: Payload,
  final: Payload | undefined,
  { facts, settings }: ContextHost,
): Promise<Payload | undefined> {
  if (final === undefined || !isRecurring(facts.spec)) return final;
  const next = decode(original);
  const before = await validatedArgs(definition, original);
  const after = decode(final);
  if (!isRecord(next) || !isRecord(before) || !isRecord(after)) return original;
  for (const key of new Set([...Object.keys(before), ...Object.keys(after)])) {
    if (!Object.hasOwn(after, key)) delete next[key];
    else if (key !== 'jobItself' && tryEncode(before[key], settings) !== tryEncode(after[key], settings))
      next[key] = after[key];
  }
  return tryEncode(next, settings);
}
