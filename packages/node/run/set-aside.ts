// Ends a run whose job is set aside in a wait. The handler is left as it is, with its promises unsettled.
import { JobReactorError } from '../../core/index.ts';
import { callHook } from './hooks.ts';
import type { Run } from './run.ts';

/** What `next()` rejects with in middleware. */
export function waitingError({ job }: Run): Error {
  return new JobReactorError('JOB_WAITING', 'the job is set aside in a wait, and goes on later', { id: job.id });
}

/** Call it once `run.state.wait` is set. Middleware that is around the chain unwinds first, and `perform` ends the run. */
export function setAside(run: Run): void {
  if (!run.ended) run.decide({ id: run.job.id, type: 'retry', delay: 0, wait: run.state.wait });
  if (run.leaveChain) run.leaveChain(waitingError(run));
  else void endSetAside(run);
}

/** Only the first call counts. A handler that was awaiting something else may yet return, and lead to another. */
export async function endSetAside(run: Run): Promise<void> {
  const { args, state } = run;
  if (!run.isHandlerRunning) return;
  run.handlerStopped();
  if (args && run.definition?.hooks?.after) await state.outsideWait(() => callHook(run, 'after', args));
  run.end(run.decidedReport);
}
