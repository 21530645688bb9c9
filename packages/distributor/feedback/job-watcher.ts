// Awaits jobs that any app may have enqueued, as `JR.result(id)` does. A `watch` command asks the job's storage to
// leave this distributor a notice when the job ends.
import { JobReactorError, newId, show } from '../../core/index.ts';
import type { JobCommand } from '../../storage/index.ts';
import type { Feedback, FeedbackRegistry } from './feedback-registry.ts';

/** This long after a memory node has gone, the app that enqueued one of its jobs has sent that job elsewhere. */
const RECOVERY_TIME = 5000;

export interface JobWatcherOptions {
  distributorId: string;
  feedbacks: FeedbackRegistry;
  command: (command: JobCommand) => Promise<boolean>;
}

export class JobWatcher {
  readonly #options: JobWatcherOptions;
  #stopped = false;

  constructor(options: JobWatcherOptions) {
    this.#options = options;
  }

  watch(id: string, feedback: Feedback): void {
    const ticket = newId();
    this.#options.feedbacks.expect(ticket, { ...feedback, externalJobId: id });
    this.#sendWatch(ticket, id, unknownJobError);
  }

  /**
   * Call this when a memory node has gone. Another app's job dies with its node if that app has gone too, and then no
   * notice ever comes. So each such job is looked for again, and its promise rejects if the job is nowhere.
   */
  recheckExternalJobs(): void {
    const { feedbacks } = this.#options;
    const recheck = (): void => {
      if (this.#stopped) return;
      for (const { ticket, id } of feedbacks.externalJobs) this.#sendWatch(ticket, id, lostJobError);
    };
    if (feedbacks.size > 0) setTimeout(recheck, RECOVERY_TIME).unref();
  }

  stopRechecking(): void {
    this.#stopped = true;
  }

  #sendWatch(ticket: string, id: string, notFoundError: (id: string) => Error): void {
    const { distributorId, feedbacks, command } = this.#options;
    command({ type: 'watch', id, watcher: { to: distributorId, ticket, once: true } }).then(
      (found) => {
        if (found) feedbacks.noteAccepted(ticket, id);
        else feedbacks.forget(ticket, notFoundError(id));
      },
      (error: unknown) => feedbacks.forget(ticket, error),
    );
  }
}

function unknownJobError(id: string): Error {
  const message = `there is no job ${show(id)}; if it has ended, removeDoneJobs may have removed it, which the option keep prevents`;
  return new JobReactorError('UNKNOWN_JOB', message, { id });
}

function lostJobError(id: string): Error {
  return new JobReactorError('NODE_UNAVAILABLE', `the job ${show(id)} was lost with its node`, { id });
}
