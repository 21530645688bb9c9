// Ends an attempt that threw or timed out: runs its errbacks and hooks, and reports what `failure-policy.ts` decides.
import {
  decodeError,
  decodeOrUndefined,
  encodeError,
  formatDuration,
  hasCode,
  isRecord,
  JobReactorError,
  loggable,
  toError,
  type RequestedOutcome,
  requestedOutcomeOf,
} from '../../core/index.ts';
import type { Report } from '../../storage/index.ts';
import type { AnyArgs } from '../types.ts';
import { addJobItself, encodeFinalArgs, validatedArgs, wantsFinalArgs } from './args.ts';
import { type PolicyInput, reportOfFailure, reportOfRequest } from './failure-policy.ts';
import { callHook } from './hooks.ts';
import type { Run } from './run.ts';
import { refuseUnsupportedThrottle, throttleIfRequested } from './throttle.ts';

type ErrbackArgs = AnyArgs & { error: Error };

/** The run's deadline has passed. Its handler may go on, but after any grace nothing more that it does counts. */
export function timeOut(run: Run): void {
  const message = `it took longer than its timeout of ${formatDuration(run.timeout)}`;
  const error = new JobReactorError('JOB_TIMEOUT', message, { id: run.job.id });
  const hasHadGrace = run.abortReason !== undefined;
  run.abort(error);
  if (run.decidedReport) return run.end(run.decidedReport);
  const getsGrace = !hasHadGrace && deservesGrace(run);
  run.pendingThrow ??= { thrown: error };
  if (getsGrace) return run.restartTimeout(run.services.stopGrace);
  run.state.steps?.reopen();
  void handleThrown(run, run.pendingThrow.thrown, run.pendingThrow.args);
}

/** To end the run now would let the next job of its limit start beside it, or lose a step that may yet be stored. */
function deservesGrace(run: Run): boolean {
  const { services, state } = run;
  if (services.stopGrace === 0) return false;
  // A thread's steps cannot be seen from here, and it is ended within moments anyway.
  const mayStoreStep = run.isDeferred ? run.hasReported : state.steps?.busy === true && !state.mayKnowOfAbort;
  return run.needsPermit || mayStoreStep;
}

/** `args` are as the chain left them. They are undefined on a timeout, or if the attempt threw before it had any. */
export async function handleThrown(run: Run, given: unknown, args: AnyArgs | undefined): Promise<void> {
  // The attempt timed out earlier, and this is its handler throwing at last.
  if (run.decidedReport) return;

  // The job was taken from this node, or the node is stopping. Neither is the job's failure.
  if (run.ended || hasCode(run.abortReason, 'SHUTDOWN')) {
    if (args) await callHook(run, 'after', args);
    return run.release();
  }

  // The job asked to be cancelled, retried or paused. That is no failure either.
  const thrown = refuseUnsupportedThrottle(run, given);
  const error = toError(thrown);
  const requestedOutcome = requestedOutcomeOf(thrown);
  const requested = reportOfRequest(thrown, policyInputOf(run, args));
  if (requested) {
    throttleIfRequested(run, requestedOutcome, requested);
    run.decide(requested, error);
    if (args) await callHook(run, 'after', args);
    return endOnceStepsAreStored(run, requested);
  }

  // A failure. This report stands if nothing needs the args, or if the errbacks outlast their time.
  const report = reportOfFailure(error, requestedOutcome, policyInputOf(run, undefined));
  throttleIfRequested(run, requestedOutcome, report);
  run.decide(report, error);
  const { definition, job } = run;
  const mayReachFeedback = report.type === 'end' && wantsFinalArgs(job.spec);
  if (mayReachFeedback || definition?.hooks || definition?.chain.errbacks.length)
    void endAfterErrbacks(run, error, requestedOutcome);
  else run.end(report);
}

/** An errback may change the args, or throw a verdict that overrides the error's own, so the report is made afresh. */
async function endAfterErrbacks(run: Run, error: Error, errorVerdict: RequestedOutcome | undefined): Promise<void> {
  const args = await errbackArgsOf(run, error);
  const errbackVerdict = await runErrbacks(run, args);
  const report = reportOfFailure(error, errbackVerdict ?? errorVerdict, policyInputOf(run, feedbackArgsOf(args)));
  throttleIfRequested(run, errbackVerdict, report);
  run.decide(report, error);
  await callHook(run, 'error', args, error);
  await callHook(run, 'after', args);
  const hasFailedForGood = report.type === 'end' && report.ending.state === 'failed';
  const isPausedInstead = report.type === 'pause' && !errbackVerdict;
  if (hasFailedForGood || isPausedInstead) await callHook(run, 'failure', args, error);
  await endOnceStepsAreStored(run, report);
}

/** While hooks may have steps, so may a branch that the handler left. The next attempt must not repeat their work. */
async function endOnceStepsAreStored(run: Run, report: Report): Promise<void> {
  const { steps } = run.state;
  if (steps?.busy && !run.abortReason) {
    await steps.close();
    steps.reopen();
  }
  run.end(report);
}

/** The args as they were before this attempt, plus `error`. */
export async function errbackArgsOf(run: Run, error: Error): Promise<ErrbackArgs> {
  const { definition, job } = run;
  const decoded = decodeOrUndefined(job.args);
  const original = definition?.args ? await validatedArgs(definition, job.args).catch(() => decoded) : decoded;
  const args = { ...(isRecord(original) && original), error };
  if (run.services.config.mergeJobItselfToArgs) addJobItself(args, run.facts, run.startedAtInStorage);
  return args;
}

/** Runs them until one throws. Returns the verdict that it threw, if it threw one. */
async function runErrbacks(run: Run, args: ErrbackArgs): Promise<RequestedOutcome | undefined> {
  for (const { label, run: errback } of run.definition?.chain.errbacks ?? []) {
    if (run.ended) break;
    try {
      await errback(args, run.ctx);
    } catch (thrown) {
      const requestedOutcome = requestedOutcomeOf(refuseUnsupportedThrottle(run, thrown));
      if (requestedOutcome) return requestedOutcome;
      args.errbackError = toError(thrown);
      run.ctx.log.error({ errback: label, ...loggable(thrown) }, 'an errback threw');
      break;
    }
  }
  return undefined;
}

/** An error may hold values that cannot be encoded as args. So `error` is left out, and `errbackError` made plain. */
function feedbackArgsOf(errbackArgs: ErrbackArgs): AnyArgs {
  const { error: _, errbackError, ...args } = errbackArgs;
  return errbackError === undefined ? args : { ...args, errbackError: decodeError(encodeError(errbackError)) };
}

function policyInputOf(run: Run, args: AnyArgs | undefined): PolicyInput {
  const { job, definition, services } = run;
  const encodesArgs = args !== undefined && wantsFinalArgs(job.spec);
  return {
    args: encodesArgs ? encodeFinalArgs(args, job.args, services.settings) : undefined,
    memo: run,
    job,
    definition,
    config: services.config,
    log: services.log,
    node: services.nodeName,
    attempt: run.facts.attempt,
    startedAt: run.startedAtInStorage,
    elapsed: services.clock.now() - run.startedAt,
    now: run.now(),
    pausedStep: run.state.pausedStep,
  };
}
