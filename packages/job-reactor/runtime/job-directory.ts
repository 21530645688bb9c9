// Which job directory a starting node loads, if any.
import { resolve } from 'node:path';
import { JobReactorError } from '../../core/index.ts';
import { isBundled, isDirectory, loadJobs, registry } from '../../node/index.ts';

export const DEFAULT_JOB_DIRECTORY = 'reactor_jobs';

interface JobDirectoryOptions {
  /** The setting `jobDirectory`. */
  named: string | false | undefined;
  /** Look for the default directory if none is named. */
  useDefault: boolean;
  /** Throw if the process ends up with no job defined. */
  requireJobs: boolean;
}

/** Resolves with the absolute path of the directory that was loaded. */
export async function loadJobDirectory(options: JobDirectoryOptions): Promise<string | undefined> {
  const { named, useDefault, requireJobs } = options;
  if (named === false) return undefined;
  // A bundle that has imported its jobs would define each twice if it also loaded the sources that lie beside it.
  const hasBundledJobs = isBundled() && registry.jobs.size > 0;
  if (named === undefined && (!useDefault || hasBundledJobs)) return undefined;

  const directory = resolve(named ?? DEFAULT_JOB_DIRECTORY);
  const exists = isDirectory(directory);
  if (exists) await loadJobs(directory);

  const lacksJobs = requireJobs && registry.jobs.size === 0;
  if (!exists && (named !== undefined || lacksJobs)) {
    const wayOut = 'start in the folder of your app, or name the directory with --jobs or jobDirectory';
    throw new JobReactorError('JOB_FILE', `there is no job directory ${directory}; ${wayOut}`);
  }
  if (lacksJobs) {
    const message = `no file in ${directory} defines a job; add one that calls job(name, handler)`;
    throw new JobReactorError('JOB_FILE', message);
  }
  return exists ? directory : undefined;
}
