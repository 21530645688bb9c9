// The job, then its callbacks, on one args object. This runs on the node's thread or, under `defer`, on another.
import {
  type Config,
  decode,
  decodeOrUndefined,
  encode,
  isKeyed,
  isRecord,
  isRecurring,
  lostResult,
  type NewJob,
  type Payload,
  surelyWantsArgs,
  toError,
  withVerdict,
} from '../../core/index.ts';
import type { Context, AttemptFacts, ContextHost, AttemptState } from '../context/context.ts';
import type { Definition } from '../definitions/registry.ts';
import { validate } from '../definitions/schema.ts';
import type { AnyArgs } from '../types.ts';

/** What a chain that succeeded leaves to be stored. */
export interface ChainOutput {
  result: Payload;
  args?: Payload;
  spawns?: NewJob[];
}

export function decodeArgs(payload: Payload): AnyArgs {
  try {
    return decode(payload) as AnyArgs;
  } catch (error) {
    throw withVerdict(toError(error), { type: 'fatal' });
  }
}

export async function validatedArgs({ name, args: schema }: Definition, payload: Payload): Promise<AnyArgs> {
  return (schema ? await validate(name, schema, decodeArgs(payload)) : decodeArgs(payload)) as AnyArgs;
}

export function addJobItself(
  args: unknown,
  { id, spec, attempt, node, enqueuedAt }: AttemptFacts,
  startedAt: number,
): void {
  if (!isRecord(args) || !Object.isExtensible(args)) return;
  const { name, queue } = spec;
  args.jobItself = {
    id,
    name,
    queue,
    attempt,
    state: 'running',
    node,
    enqueuedAt: new Date(enqueuedAt),
    startedAt: new Date(startedAt),
  };
}

export async function runCallbacks(
  definition: Definition,
  args: AnyArgs,
  ctx: Context,
  host: ContextHost,
): Promise<void> {
  for (const { run } of definition.chain.callbacks) {
    host.throwIfAborted();
    await run(args, ctx);
  }
}

export async function runChain(
  definition: Definition,
  args: AnyArgs,
  ctx: Context,
  state: AttemptState,
  host: ContextHost,
): Promise<unknown> {
  state.result = await definition.handler(args, ctx);
  await runCallbacks(definition, args, ctx, host);
  return state.result;
}

export function tryEncode(value: unknown, { maxPayloadBytes }: Pick<Config, 'maxPayloadBytes'>): Payload | undefined {
  try {
    return encode(value, 'args', maxPayloadBytes);
  } catch {
    return undefined;
  }
}

/** The args as a chain left them. A field that cannot travel, such as a client, stays as it was in `input`. */
export function encodeFinalArgs(args: unknown, input: Payload, settings: ContextHost['settings']): Payload | undefined {
  const whole = tryEncode(args, settings);
  if (whole !== undefined || !isRecord(args)) return whole;
  const before = decodeOrUndefined(input);
  const fields = Object.entries(Object.getOwnPropertyDescriptors(args)).flatMap(([key, field]) => {
    if (field.enumerable && 'value' in field && tryEncode(field.value, settings) !== undefined)
      return [[key, field.value]];
    return isRecord(before) && Object.hasOwn(before, key) ? [[key, before[key]]] : [];
  });
  return tryEncode(Object.fromEntries(fields), settings);
}

/** Whether anyone may want the args back: a feedback, that of a duplicate, or the job's next run. */
export function wantsArgs({ spec }: AttemptFacts): boolean {
  return isKeyed(spec) || surelyWantsArgs(spec);
}

/**
 * It never throws: a job that has done its work must not run again over a value that cannot be stored. `args` is
 * undefined for a caller that encodes them itself.
 */
export function encodeOutput(args: unknown, input: Payload, state: AttemptState, host: ContextHost): ChainOutput {
  let result: Payload;
  try {
    result = encode(state.result, 'result', host.settings.maxPayloadBytes);
  } catch (error) {
    result = lostResult(error);
  }
  return {
    result,
    args: args !== undefined && wantsArgs(host.facts) ? encodeFinalArgs(args, input, host.settings) : undefined,
    spawns: state.spawns,
  };
}

/**
 * The next run of a recurring job puts its args through the schema again, which must see its input, not its output.
 * So it gets the input, with the fields that the chain changed.
 */
export async function argsForNextRun(
  definition: Definition,
  input: Payload,
  left: Payload | undefined,
  host: ContextHost,
): Promise<Payload | undefined> {
  if (!definition.args || left === undefined || !isRecurring(host.facts.spec)) return left;
  const [carried, before, after] = [decode(input), await validatedArgs(definition, input), decode(left)];
  if (!isRecord(carried) || !isRecord(before) || !isRecord(after)) return input;
  for (const key of new Set([...Object.keys(before), ...Object.keys(after)])) {
    if (!Object.hasOwn(after, key)) delete carried[key];
    else if (key !== 'jobItself' && tryEncode(before[key], host.settings) !== tryEncode(after[key], host.settings))
      carried[key] = after[key];
  }
  return tryEncode(carried, host.settings);
}
