// The steps by which a distributor stops: it passes on what it holds, closes its parts, and reports what is left.
import { decodeOrUndefined, type JobCopy, type Logger, within } from '../core/index.ts';
import type { Components } from './components.ts';
import type { PendingEnqueue } from './enqueue/pending-enqueue.ts';
import type { UnsentJob } from './types.ts';

const GOODBYE_TIMEOUT = 1000;
const MAX_LOGGED_NAMES = 20;

/** Gets as many jobs as it can out of the app, to storage or to any node that may run them, free or not. */
export async function passOnJobs(components: Components, timeout: number): Promise<void> {
  const { declarations, buffer, router, backlog, discovery, nodeRoute, reroutes } = components;
  const nothingIsPending = (): boolean => buffer.empty && router.idle;
  await declarations.allBuffered;

  // A script that enqueues and stops at once has met no node yet, so nodes get their time to link.
  const allHaveLeft = buffer.flushed.until(() => nothingIsPending() && backlog.size === 0);
  await within(discovery.linkingTimeLeft, allHaveLeft);

  nodeRoute.stopWaitingForSlots();
  reroutes.reviewBacklog();
  await within(timeout, buffer.flushed.until(nothingIsPending));
}

/** Fails the enqueues whose callers still wait. Returns the jobs that were accepted and are not known to be stored. */
export async function closeComponents(
  components: Components,
  errorFor: (enqueue: PendingEnqueue) => Error,
): Promise<JobCopy[]> {
  const { buffer, directory, reroutes, failover, backlog, linkServer, storageSender } = components;
  const pending = buffer.close(errorFor).flatMap(({ jobs }) => jobs);
  directory.close();
  reroutes.close();
  failover.close();
  const held = backlog.close();
  await Promise.all([within(GOODBYE_TIMEOUT, linkServer.leave()), storageSender?.close()]);
  linkServer.linkManager.close();

  const unsent = [...pending, ...held, ...reroutes.returnedAfterClose];
  const unsentById = new Map(unsent.map((job) => [job.id, job]));
  return [...unsentById.values()];
}

/** Warns of the jobs that end with this process, and returns them in the form that `JR.stop()` gives. */
export function reportUnsent(unsent: JobCopy[], log: Logger): UnsentJob[] {
  if (unsent.length > 0) {
    const jobs = [...new Set(unsent.map(({ spec }) => spec.name))].slice(0, MAX_LOGGED_NAMES);
    log.warn({ jobs }, `${unsent.length} held jobs reached no node, and end with this process; stop() returns them`);
  }
  return unsent.map(({ id, spec, args }) => ({ id, name: spec.name, args: decodeOrUndefined(args) }));
}
