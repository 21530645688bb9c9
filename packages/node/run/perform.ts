// The steps of one attempt, in order. The `Runner` calls `perform` for each job that it starts.
//
//   on success:  before hook, handler, callbacks, success hook, after hook
//   on a throw:  before hook, handler, callbacks, then `failure.ts`: errbacks, error hook, after hook, failure hook
//   in a wait:   before hook, handler, then `set-aside.ts`: after hook
//
// Every job runs this function, so a step that most jobs skip is tested for here, and costs them no promise.
import { decodeError, withRequestedOutcome } from '../../core/index.ts';
import { deferredBatchError } from '../batch/options.ts';
import type { Definition } from '../definitions/registry.ts';
import type { AnyArgs } from '../types.ts';
import { addJobItself, argsForNextRun, decodeArgs, validatedArgs } from './args.ts';
import { type ChainOutput, runCallbacks } from './chain.ts';
import { handleThrown } from './failure.ts';
import { addHookSpawns, callHook } from './hooks.ts';
import { runThroughMiddleware } from './middleware.ts';
import type { Run } from './run.ts';
import { hasSavedState, loadSavedState, unreadableError } from './saved-state.ts';
import { endSetAside } from './set-aside.ts';
import { outputOf, reportOfSuccess } from './success.ts';

export async function perform(run: Run): Promise<void> {
  const { job, ctx, services, state } = run;
  let args: AnyArgs | undefined;
  let output: ChainOutput | undefined;
  try {
    // 1. Prepare.
    const definition = definitionToRun(run);
    if (hasSavedState(job)) await loadSavedState(run);
    args = definition.args ? await validatedArgs(definition, job.args) : decodeArgs(job.args);
    run.args = args;
    if (services.config.mergeJobItselfToArgs) addJobItself(args, run.facts, run.startedAtInStorage);
    if (definition.hooks?.before) await callHook(run, 'before', args);
    run.throwIfAborted();

    // 2. Run the chain. The second branch is `runChain` written out, which saves most jobs an async function.
    if (run.isDeferred || services.middleware.length > 0) {
      output = await runThroughMiddleware(run, definition, args);
    } else {
      state.result = await definition.handler(args, ctx);
      state.waits?.drop();
      if (definition.chain.callbacks.length > 0) await runCallbacks(definition, args, ctx, state, run);
    }
    if (state.wait) return await endSetAside(run);
    run.throwIfAborted();

    // 3. Encode what the chain left, unless a worker thread has done that.
    output ??= outputOf(run, args);
    if (output.spawns) services.checkSpawns?.(output.spawns);
    if (definition.args)
      output.args = await argsForNextRun(definition, job.args, output.args, run).catch(() => undefined);
  } catch (thrown) {
    // The job waits whatever its middleware made of that.
    if (state.wait) return endSetAside(run);
    state.waits?.drop();
    // Steps that run beside the one that threw are let finish, or the next attempt would repeat their work.
    if (state.steps?.busy) {
      run.pendingThrow ??= { thrown, args };
      await state.steps.close();
      state.steps.reopen();
    }
    run.handlerStopped();
    return handleThrown(run, run.pendingThrow ? run.pendingThrow.thrown : thrown, args);
  }
  run.handlerStopped();
  state.waits?.drop();
  // The job may have timed out, or been taken from this node, during the last await.
  if (run.ended || run.decidedReport) return;

  // 4. Report the success, once the hooks have run.
  const report = reportOfSuccess(run, output, args);
  if (run.definition!.hooks) {
    run.decide(report);
    // The chain's children are in the report, so any that gather from here on are the hooks'.
    state.spawns = undefined;
    await callHook(run, 'success', args);
    await callHook(run, 'after', args);
    addHookSpawns(run, report);
  }
  run.end(report);
}

/** Throws a fatal error if storage has failed the job for its crashes, or if it cannot run as it is stored. */
function definitionToRun({ job, definition }: Run): Definition {
  if (job.status?.doomed !== undefined) throw withRequestedOutcome(decodeError(job.status.doomed), { type: 'fatal' });
  if (definition?.batch && job.spec.defer) throw deferredBatchError(definition.name);
  if (definition && !job.unreadable) return definition;
  throw unreadableError('its stored record cannot be decoded: it is damaged, or not ours');
}
