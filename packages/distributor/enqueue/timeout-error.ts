import { type Config, formatDuration, type JobCopy, JobReactorError, show } from '../../core/index.ts';

export interface TimeoutCircumstances {
  config: Config;
  /** The job had left for a node or for storage. */
  wasSent: boolean;
  backlogSize: number;
  /** Why the app's own storage does not answer, if that is known. */
  storageProblem: string | undefined;
}

/** For an enqueue that took over `enqueueTimeout`. It names the likely cause, and says what became of the job. */
export function enqueueTimeoutError({ id, spec }: JobCopy, circumstances: TimeoutCircumstances): Error {
  const { config, wasSent, backlogSize, storageProblem } = circumstances;
  const { enqueueTimeout, maxHeldJobs } = config;
  const backlogIsFull = !wasSent && backlogSize >= maxHeldJobs;
  const cause = backlogIsFull
    ? `the app already holds ${maxHeldJobs} jobs (maxHeldJobs), and no node has made room`
    : (storageProblem ?? 'its node or storage does not answer');
  const outcome = wasSent
    ? 'It may still be stored, so enqueue it again with the id in this error'
    : 'It was not stored';
  const message = `enqueuing ${show(spec.name)} took over ${formatDuration(enqueueTimeout)}: ${cause}. ${outcome}`;
  return new JobReactorError('ENQUEUE_TIMEOUT', message, { id });
}
