// Taking jobs out of a memory storage, as copies that another storage can go on with. A node gives jobs back this way,
// and an app's backlog hands them on.
import { isFinal, type JobCopy } from '../../../core/index.ts';
import { isPlain } from '../add.ts';
import type { Db } from '../db.ts';
import type { Job } from '../job.ts';
import { discard } from '../retention.ts';

/** A finished job is worth keeping only while another needs its result. */
export function isLive(job: Job): boolean {
  return job.list !== undefined && (!isFinal(job.status.state) || !!job.status.dependents);
}

/** The copy shares the job's status, so it must be encoded before the job changes again. */
export function copyOf({ id, spec, args, links, enqueuedAt, status, steps }: Job): JobCopy {
  return { id, spec, args, links, enqueuedAt, status, steps: steps && [...steps.values()] };
}

/** A job to which nothing has happened yet travels without a status. */
export function takeOutJob(db: Db, job: Job): JobCopy {
  const { id, spec, args, enqueuedAt, status } = job;
  const untouched =
    isPlain(spec) &&
    spec.parent === undefined &&
    status.state === 'ready' &&
    status.node === undefined &&
    !status.watchers &&
    !status.hasSteps &&
    !status.crashes;
  const copy = untouched ? { id, spec, args, enqueuedAt } : { ...copyOf(job), status: { ...status } };
  discard(db, job);
  return copy;
}

/** A job that holds its group's turn goes before all others. */
const rank = ({ status }: Job): number => (status.ordered ? 0 : 1);

/** Takes out the live jobs that pass the test, in the order that they would have run in. */
export function takeOutJobs(db: Db, test: (job: Job) => boolean): JobCopy[] {
  const jobs = db.jobs.values().filter((job) => isLive(job) && test(job));
  return jobs.toSorted((a, b) => rank(a) - rank(b) || a.stamp - b.stamp).map((job) => takeOutJob(db, job));
}
