// Runs the `onNodeStart` hooks for a node that is starting. They come before its wait for storage, so that a slow hook
// does not use up the time allowed for that.
import { once } from 'node:events';
import { JobReactorError, type Logger, within } from '../../core/index.ts';
import { NodeHooks } from '../../node/index.ts';
import { abortOnAny } from './abort-on-any.ts';

/** If a hook throws or a stop signal aborts, the start is undone by the stop hooks, within `stopTimeout`. */
export async function runStartHooks(log: Logger, stopSignals: AbortSignal[], stopTimeout: number): Promise<NodeHooks> {
  const hooks = new NodeHooks(log);
  const stop = abortOnAny(stopSignals);
  const starting = hooks.start(stop.signal);
  try {
    if (!stop.signal.aborted) await Promise.race([starting, once(stop.signal, 'abort')]);
    if (stop.signal.aborted) throw new JobReactorError('STOPPED', 'the node was stopped while it started');
    return hooks;
  } catch (error) {
    const undone = starting.finally(() => hooks.stop());
    await within(stopTimeout, undone);
    throw error;
  } finally {
    stop.release();
  }
}
