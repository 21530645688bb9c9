// One attempt, start to end: before, chain, success, after; or before, chain, errbacks, error, after, failure.
import { setTimeout as sleep } from 'node:timers/promises';
import {
  decodeError,
  decodeOrUndefined,
  encodeError,
  type Ending,
  errorText,
  formatDuration,
  guarded,
  hasCode,
  isRecord,
  JobReactorError,
  loggable,
  mayEncodeArgsLater,
  type Payload,
  SECOND,
  type StepRecord,
  toError,
  type Verdict,
  verdictOf,
  withVerdict,
} from '../../core/index.ts';
import type { Report, StoredJob } from '../../storage/index.ts';
import {
  argsForNextRun,
  validatedArgs,
  decodeArgs,
  encodeFinalArgs,
  addJobItself,
  runCallbacks,
  runChain,
  wantsArgs,
  type ChainOutput,
  encodeOutput,
} from './chain.ts';
import type { Definition } from '../definitions/registry.ts';
import { type PolicyInput, nextRunOf, reportOfRequest, reportOfFailure } from './failure-policy.ts';
import type { Run } from './run.ts';
import type { AnyArgs, Hooks, JobContext, PerformMiddleware } from '../types.ts';

/** Errbacks and hooks get the job's timeout again, and at least this. */
const MIN_AFTERMATH = 5 * SECOND;
const READ_AGAIN = 100;

export async function perform(run: Run): Promise<void> {
  const { job, ctx, services, state } = run;
  let args: AnyArgs | undefined;
  let made: ChainOutput | undefined;
  let encodesLater = false;
  try {
    const definition = runnable(run);
    if (job.status?.hasSteps || job.status?.hasNeeds) await loadSavedState(run);
    args = definition.args ? await validatedArgs(definition, job.args) : decodeArgs(job.args);
    if (services.config.mergeJobItselfToArgs) addJobItself(args, run.facts, run.startedAtInStorage);
    if (definition.hooks?.before) await callHook(run, 'before', args);
    run.throwIfAborted();

    const deferred = services.threads && (job.spec.defer ?? definition.defer);
    if (deferred || services.middleware.length > 0)
      made = await throughMiddleware(run, definition, args, deferred === true);
    else {
      // `runChain`, spelt out: one async function fewer for every plain job.
      state.result = await definition.handler(args, ctx);
      if (definition.chain.callbacks.length > 0) await runCallbacks(definition, args, ctx, run);
    }
    run.throwIfAborted();
    // A hook could still change the args.
    encodesLater = !made && !definition.hooks && mayEncodeArgsLater(job.spec);
    made ??= encodeOutput(encodesLater ? undefined : args, job.args, state, run);
    if (made.spawns) services.checkSpawns(made.spawns);
    if (definition.args) made.args = await argsForNextRun(definition, job.args, made.args, run).catch(() => undefined);
  } catch (thrown) {
    return handleThrown(run, thrown, args);
  }
  if (run.ended || run.decidedReport) return;
  const report = completion(run, made);
  if (encodesLater) report.ending = withArgsOnDemand(made.result, args, run);
  if (run.definition!.hooks) {
    decide(run, report);
    state.spawns = undefined;
    await callHook(run, 'success', args);
    await callHook(run, 'after', args);
    addLateSpawns(run, report);
  }
  run.end(report);
}

/** Its deadline has passed. The handler may go on, but its slot is freed and nothing more that it does counts. */
export function timeOut(run: Run): void {
  const message = `it took longer than its timeout of ${formatDuration(run.timeout)}`;
  const error = new JobReactorError('JOB_TIMEOUT', message, { id: run.job.id });
  run.abort(error);
  if (run.decidedReport) run.end(run.decidedReport);
  else void handleThrown(run, error, undefined);
}

function runnable({ job, definition }: Run): Definition {
  if (job.status?.doomed !== undefined) throw withVerdict(decodeError(job.status.doomed), { type: 'fatal' });
  if (definition && !job.unreadable) return definition;
  throw unreadable('its stored record cannot be decoded: it is damaged, or not ours');
}

function unreadable(why: string): unknown {
  return withVerdict(new JobReactorError('JOB_UNREADABLE', why), { type: 'fatal' });
}

/** Reads its stored steps and its prerequisites. An outage is waited out, since it is no fault of the job's. */
async function loadSavedState(run: Run): Promise<void> {
  const { job, facts, buffer } = run;
  for (;;) {
    try {
      const steps: StepRecord[] = [];
      for (let cursor: string | undefined, more = job.status!.hasSteps; more; more = cursor !== undefined) {
        const page = await buffer.shard.steps(job.id, cursor);
        for (const step of page.steps) steps.push(step);
        cursor = page.cursor;
      }
      facts.steps = steps;
      const [ids = []] = job.status!.hasNeeds ? await buffer.shard.needs([job.id]) : [];
      const needs = (await buffer.shard.load(ids)).map((need) =>
        need?.spec.flow === job.spec.flow ? need : undefined,
      );
      facts.needs = needs.map((need, index) => (need ? { ...need, args: '' } : goneNeed(ids[index]!)));
      // What is missing may have gone because the job has ended on another node. An exchange aborts this run if so.
      if (job.status!.hasSteps || ids.length === 0 || needs.includes(undefined)) await buffer.flushed();
      if (job.status!.hasNeeds && ids.length === 0) throw unreadable('storage has lost the list of its prerequisites');
      return;
    } catch (error) {
      if (!hasCode(error, 'STORAGE_UNAVAILABLE') || run.abortReason) throw error;
      // A storage that refuses at once would keep this loop from ever yielding to the event loop.
      await sleep(READ_AGAIN);
    }
  }
}

/** It keeps its place in `ctx.needs`, so that no other prerequisite is taken for it. */
function goneNeed(id: string): StoredJob {
  const error = errorText('JOB_DESTROYED', 'the prerequisite was destroyed, or replaced by a new job with its id');
  const spec = { name: '', queue: '', priority: 0 };
  return { id, spec, args: '', enqueuedAt: 0, status: { state: 'cancelled', error } };
}

/** Returns what the thread made of it, if it ran on one. */
async function throughMiddleware(
  run: Run,
  definition: Definition,
  args: AnyArgs,
  deferred: boolean,
): Promise<ChainOutput | undefined> {
  const { ctx, services, state } = run;
  let made: ChainOutput | undefined;
  const next = async (index: number): Promise<unknown> => {
    const middleware = services.middleware[index];
    if (middleware) return around(middleware, ctx, () => next(index + 1));
    if (!deferred) return runChain(definition, args, ctx, state, run);
    made = await services.threads!.run(run, args);
    return (state.result = decodeOrUndefined(made.result));
  };
  await next(0);
  // Middleware and the `before` hook run on this thread, so their children are not among those of the other.
  if (made && state.spawns) made.spawns = [...state.spawns, ...(made.spawns ?? [])];
  return made;
}

/** Middleware that does not await `next` must not end the job while its chain is still running. */
async function around(middleware: PerformMiddleware, ctx: JobContext, next: () => Promise<unknown>): Promise<unknown> {
  let pending: Promise<unknown> | undefined;
  const settled = (): void => (pending = undefined);
  const answer = await middleware(ctx, () => {
    pending = next();
    pending.then(settled, settled);
    return pending;
  });
  return pending ?? answer;
}

function completion(run: Run, { result, args, spawns }: ChainOutput): Report & { type: 'end' } {
  const { job } = run;
  return {
    id: job.id,
    type: 'end',
    job,
    spawns,
    ending: { state: 'completed', result, args, next: nextRunOf(job, run.startedAtInStorage) },
  };
}

/** An ending whose args are encoded only if storage reads them, which costs as much as all the rest of a quick job. */
function withArgsOnDemand(result: Payload, left: AnyArgs, { job, settings }: Run): Ending {
  let encoded: Payload | undefined;
  return {
    state: 'completed',
    result,
    get args(): Payload | undefined {
      return (encoded ??= encodeFinalArgs(left, job.args, settings));
    },
  };
}

/** The children of the `success` and `after` hooks. One that could never run is logged, as a hook fails no job. */
function addLateSpawns({ ctx, services, state: { spawns } }: Run, report: Report & { type: 'end' }): void {
  if (!spawns) return;
  guarded(ctx.log, 'a spawn in a hook', () => {
    services.checkSpawns(spawns);
    report.spawns = [...(report.spawns ?? []), ...spawns];
  });
}

function decide(run: Run, report: Report): void {
  run.decidedReport = report;
  run.deadline = run.services.clock.now() + Math.max(run.timeout, MIN_AFTERMATH);
  run.services.extended(run);
}

async function handleThrown(run: Run, thrown: unknown, left: AnyArgs | undefined): Promise<void> {
  if (run.decidedReport) return;
  if (run.ended || hasCode(run.abortReason, 'SHUTDOWN')) {
    if (left) await callHook(run, 'after', left);
    return run.end({ id: run.job.id, type: 'release' });
  }
  const error = (run.failure = toError(thrown));
  const choice = reportOfRequest(thrown, policyInputOf(run, left));
  if (choice) {
    decide(run, choice);
    if (left) await callHook(run, 'after', left);
    return run.end(choice);
  }

  const firstReport = reportOfFailure(error, verdictOf(thrown), policyInputOf(run, undefined));
  decide(run, firstReport);
  const { definition, facts } = run;
  const mayBeHeard = firstReport.type === 'end' && wantsArgs(facts);
  if (!mayBeHeard && !definition?.hooks && !definition?.chain.errbacks.length) return run.end(firstReport);
  const args = await cleanArgs(run, error);
  const verdict = await runErrbacks(run, args);
  // The error travels by itself, and may hold what args cannot.
  const { error: _, errbackError, ...rest } = args;
  const forFeedback =
    errbackError === undefined ? rest : { ...rest, errbackError: decodeError(encodeError(errbackError)) };
  const report = reportOfFailure(error, verdict ?? verdictOf(thrown), policyInputOf(run, forFeedback));
  run.decidedReport = report;
  await callHook(run, 'error', args, error);
  await callHook(run, 'after', args);
  const usedUp = report.type === 'end' ? report.ending.state === 'failed' : report.type === 'pause' && !verdict;
  if (usedUp) await callHook(run, 'failure', args, error);
  run.end(report);
}

function policyInputOf(run: Run, args: unknown): PolicyInput {
  const { job, definition, services, facts } = run;
  const encoded =
    args !== undefined && wantsArgs(facts) ? encodeFinalArgs(args, job.args, services.settings) : undefined;
  const { config, log, name: node } = services;
  return {
    job,
    definition,
    config,
    log,
    node,
    attempt: facts.attempt,
    startedAt: run.startedAtInStorage,
    elapsed: run.services.clock.now() - run.startedAt,
    now: run.now(),
    step: run.state.pausedStep,
    args: encoded,
  };
}

/** The args as they were before this attempt, plus `error`. */
async function cleanArgs(run: Run, error: Error): Promise<AnyArgs & { error: Error }> {
  const { definition, job } = run;
  const raw = decodeOrUndefined(job.args);
  const args = definition?.args ? await validatedArgs(definition, job.args).catch(() => raw) : raw;
  const clean = { ...(isRecord(args) && args), error };
  if (run.services.config.mergeJobItselfToArgs) addJobItself(clean, run.facts, run.startedAtInStorage);
  return clean;
}

/** Returns the verdict that one of them threw, if any. */
async function runErrbacks(run: Run, args: AnyArgs & { error: Error }): Promise<Verdict | undefined> {
  for (const { label, run: errback } of run.definition?.chain.errbacks ?? []) {
    if (run.ended) break;
    try {
      await errback(args, run.ctx);
    } catch (thrown) {
      const verdict = verdictOf(thrown);
      if (verdict) return verdict;
      args.errbackError = toError(thrown);
      run.ctx.log.error({ errback: label, ...loggable(thrown) }, 'an errback threw');
      break;
    }
  }
  return undefined;
}

async function callHook(run: Run, name: keyof Hooks, args: AnyArgs, error?: Error): Promise<void> {
  try {
    // `after` undoes what `before` did, so it runs even once the job has been cancelled or taken away.
    if (!run.ended || name === 'after') await run.definition?.hooks?.[name]?.(args, run.ctx, error!);
  } catch (thrown) {
    run.ctx.log.error(loggable(thrown), `the ${name} hook threw`);
  }
}
