// Runs a job's chain inside the app's `perform` middleware, if it has any: on this thread, or on a worker for `defer`.
import { decodeOrUndefined } from '../../core/index.ts';
import type { Definition } from '../definitions/registry.ts';
import type { AnyArgs, JobContext, PerformMiddleware } from '../types.ts';
import { type ChainOutput, runChain } from './chain.ts';
import type { Run } from './run.ts';
import { waitingError } from './set-aside.ts';

/** Resolves with the chain's output if it ran on a worker thread. Otherwise the result is in `run.state`. */
export async function runThroughMiddleware(
  run: Run,
  definition: Definition,
  args: AnyArgs,
): Promise<ChainOutput | undefined> {
  const { ctx, services, state } = run;
  let output: ChainOutput | undefined;
  const runFrom = async (index: number): Promise<unknown> => {
    const middleware = services.middleware[index];
    if (middleware) return callMiddleware(middleware, ctx, () => runFrom(index + 1));
    if (state.wait) throw waitingError(run);
    if (!run.isDeferred) return untilSetAside(run, runChain(definition, args, ctx, state, run));
    output = await untilSetAside(run, services.threads!.runChain(run, args));
    state.result = decodeOrUndefined(output.result);
    return state.result;
  };
  await runFrom(0);
  // Middleware and the `before` hook ran on this thread, so the worker's output lacks the children that they spawned.
  if (output && state.spawns) output.spawns = [...state.spawns, ...(output.spawns ?? [])];
  return output;
}

/** Settles as the chain does, or rejects with `JOB_WAITING` if the job is set aside first. */
function untilSetAside<T>(run: Run, chain: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    run.leaveChain = reject;
    const settled = (): void => {
      run.leaveChain = undefined;
    };
    chain.then(settled, settled);
    chain.then(resolve, reject);
  });
}

/** Waits for `next` even if the middleware does not, so that the job cannot end while its chain is still running. */
async function callMiddleware(
  middleware: PerformMiddleware,
  ctx: JobContext,
  next: () => Promise<unknown>,
): Promise<unknown> {
  let pending: Promise<unknown> | undefined;
  const settled = (): void => {
    pending = undefined;
  };
  const answer = await middleware(ctx, () => {
    pending = next();
    pending.then(settled, settled);
    return pending;
  });
  return pending ?? answer;
}
