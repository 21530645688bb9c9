// The steps of a node's stop, which `node.ts` takes in this order, and how they share its timeout. Of 25 s, running
// jobs have 22 to end by themselves and 2 more to heed their signal, and 1 is left to tell storage and distributors.
import { JobReactorError, within } from '../core/index.ts';
import type { NodeOptions } from './options.ts';
import type { NodeParts } from './parts.ts';

/** Kept for `closeParts`. */
const CLOSING_TIME = 250;
/** Even with no time allowed, a storage that answers at once is worth this wait. */
const MIN_LEAVING_TIME = 200;
/** The test kit's timeout is 0, so that a job which hangs does not hold up a test. Its stop hooks get this instead. */
const TEST_KIT_HOOK_TIME = 5000;

/** Takes no more jobs, waits for the running ones, and hands back the rest. `deadline` is by `performance.now()`. */
export async function finishJobs(
  { runner, links, failures }: NodeParts,
  timeout: number,
  deadline: number,
): Promise<void> {
  runner.stopAccepting();
  links.startLeaving();
  const abortAt = deadline - Math.min(0.4 * timeout, 3000);
  const releaseAt = deadline - Math.min(0.2 * timeout, 1000);
  const emptied = runner.emptied();

  await within(abortAt - performance.now(), emptied);
  const graceEndsAt = performance.now() + runner.stopGrace;
  for (const run of runner.runs())
    run.abort(new JobReactorError('SHUTDOWN', 'the node is stopping, so the job runs again elsewhere'));
  await within(releaseAt - performance.now(), emptied);
  runner.close(Math.ceil(graceEndsAt - performance.now()));
  if (!failures.idle) await within(releaseAt - performance.now(), failures.untilIdle());
}

/** Stores the last reports, leaves storage, and says goodbye to the distributors. Resolves with whether it had time. */
export async function leave({ exchanger, links, mode, failures }: NodeParts, deadline: number): Promise<boolean> {
  const timeLeft = Math.max(deadline - CLOSING_TIME - performance.now(), MIN_LEAVING_TIME);
  const left = exchanger.leave().then(() => links.leave(timeLeft));
  const wasInTime = await within(timeLeft, left);
  if (wasInTime) mode.onLeft?.();
  // The last exchanges may have brought more failures.
  if (!failures.idle) await within(deadline - CLOSING_TIME - performance.now(), failures.untilIdle());
  return wasInTime;
}

/** Runs the `onNodeStop` hooks, here and in each `defer` thread. Resolves with whether they ended in time. */
export function runStopHooks(
  { threads }: NodeParts,
  { hooks, sealed }: NodeOptions,
  deadline: number,
): Promise<boolean> {
  const timeLeft = Math.max(
    deadline - CLOSING_TIME - performance.now(),
    sealed ? TEST_KIT_HOOK_TIME : MIN_LEAVING_TIME,
  );
  return within(timeLeft, Promise.all([hooks.stop(), threads?.runStopHooks()]));
}

/** Ends every timer, socket and thread. */
export async function closeParts(parts: NodeParts): Promise<void> {
  const { heartbeat, exchanger, links, connection, renewer, threads } = parts;
  heartbeat.stop();
  parts.failures.close();
  exchanger.close();
  links.linkManager.close();
  await Promise.allSettled([connection.close(), renewer.stop(), threads?.stop()]);
}
