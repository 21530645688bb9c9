// One call of a `jobBatch` handler: makes its items and its `ctx`, and gives each job its own result or error.
import { inCleanContext, isError, type Logger, messageOf, requestedOutcomeOf, show } from '../../core/index.ts';
import type { Run } from '../run/run.ts';
import type { AnyArgs } from '../types.ts';
import type { BatchContext } from './types.ts';

/** A run that waits for its item's result. */
export interface Member {
  run: Run;
  args: AnyArgs;
  /** What was left of its timeout when it joined the batch. */
  timeLeft: number;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Has `join` put the run in a batch, and settles as its item does. Its timeout stands still until `callBatch`. */
export async function resultOf(run: Run, args: AnyArgs, join: (member: Member) => void): Promise<unknown> {
  const timeLeft = Math.min(run.deadline - run.services.clock.now(), run.timeout);
  run.suspendTimeout();
  const result = await new Promise((resolve, reject) => join({ run, args, timeLeft, resolve, reject }));
  if (isError(result)) throw result;
  return result;
}

/** The call belongs to no one job, so it has none's async context. A job that is aborted meanwhile does not end it. */
export function callBatch(gathered: Member[]): void {
  const members: Member[] = [];
  for (const member of gathered) {
    const { run, timeLeft } = member;
    run.restartTimeout(timeLeft);
    if (run.abortReason) member.reject(run.abortReason);
    else members.push(member);
  }
  if (members.length > 0) void inCleanContext(callHandler, members);
}

async function callHandler(members: Member[]): Promise<void> {
  const runs = members.map(({ run }) => run);
  const items = members.map(({ run: { facts }, args }) => ({ id: facts.id, args, attempt: facts.attempt }));
  const { handler } = runs[0]!.definition!.batch!;
  try {
    const results = checkResults(await handler(items, contextOf(runs)), members.length);
    members.forEach((member, index) => member.resolve(results?.[index]));
  } catch (thrown) {
    const error = members.length > 1 ? withoutFinalVerdict(thrown) : thrown;
    for (const member of members) member.reject(error);
  }
}

function checkResults(returned: unknown, count: number): unknown[] | undefined {
  if (returned == null) return undefined;
  if (Array.isArray(returned) && returned.length === count) return returned;
  const got = Array.isArray(returned) ? `an array of length ${returned.length}` : show(returned);
  throw new TypeError(`the handler returned ${got} for a batch of ${count}; return nothing, or one result an item`);
}

/** A thrown `FatalError` or `CancelJob` does not say which job it means, so it is a plain failure until one is alone. */
function withoutFinalVerdict(thrown: unknown): unknown {
  const verdict = requestedOutcomeOf(thrown)?.type;
  return verdict === 'fatal' || verdict === 'cancel' ? new Error(messageOf(thrown), { cause: thrown }) : thrown;
}

function contextOf(runs: Run[]): BatchContext {
  const { job, services } = runs[0]!;
  const { name, group } = job.spec;
  let log: Logger | undefined;
  let signal: AbortSignal | undefined;
  return {
    name,
    node: services.nodeName,
    group,
    get log() {
      log ??= services.log.child({ job: name, items: runs.length });
      return log;
    },
    get signal() {
      signal ??= abortedOnceAllAre(runs);
      return signal;
    },
  };
}

/** Its reason is that of the last run to abort. */
function abortedOnceAllAre(runs: Run[]): AbortSignal {
  const controller = new AbortController();
  let left = runs.length;
  for (const run of runs) {
    const count = (): void => {
      left--;
      if (left === 0) controller.abort(run.abortReason);
    };
    if (run.abortReason) count();
    else run.signal().addEventListener('abort', count);
  }
  return controller.signal;
}
