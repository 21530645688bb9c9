// Runs a job's chain: its handler, then its callbacks, on one args object. Used on the node's thread and, for a `defer`
// job, on a worker thread.
import { encode, lostResult, type NewJob, type Payload } from '../../core/index.ts';
import type { AttemptState, ContextHost } from '../context/host.ts';
import type { Definition } from '../definitions/registry.ts';
import type { AnyArgs, JobContext } from '../types.ts';
import { encodeFinalArgs, wantsFinalArgs } from './args.ts';

/** What a chain that succeeded leaves to be stored. */
export interface ChainOutput {
  result: Payload;
  /** The args as the chain left them, if anyone may read them. */
  args?: Payload;
  spawns?: NewJob[];
}

export async function runChain(
  definition: Definition,
  args: AnyArgs,
  ctx: JobContext,
  state: AttemptState,
  host: ContextHost,
): Promise<unknown> {
  try {
    state.result = await definition.handler(args, ctx);
    state.waits?.drop();
    await runCallbacks(definition, args, ctx, state, host);
    return state.result;
  } finally {
    state.waits?.drop();
  }
}

export async function runCallbacks(
  definition: Definition,
  args: AnyArgs,
  ctx: JobContext,
  state: AttemptState,
  host: ContextHost,
): Promise<void> {
  for (const { run: callback } of definition.chain.callbacks) {
    if (state.wait) return;
    host.throwIfAborted();
    await callback(args, ctx);
    state.waits?.drop();
  }
}

/**
 * Never throws: a job that has done its work must not run again over a value that cannot be stored. A caller that
 * encodes the args itself passes undefined for `args`.
 */
export function encodeOutput(
  args: unknown,
  originalArgs: Payload,
  state: AttemptState,
  { facts, settings }: ContextHost,
): ChainOutput {
  let result: Payload;
  try {
    result = encode(state.result, 'result', settings.maxPayloadBytes);
  } catch (error) {
    result = lostResult(error);
  }
  const encodesArgs = args !== undefined && wantsFinalArgs(facts.spec);
  return {
    result,
    args: encodesArgs ? encodeFinalArgs(args, originalArgs, settings) : undefined,
    spawns: state.spawns,
  };
}
