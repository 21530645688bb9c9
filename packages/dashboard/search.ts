// Lists jobs and runs bulk actions, a bounded chunk for each request.
//
// The monitor searches whole args, so its hits, its cursor and its count of scanned jobs would each give a redacted
// value away, a letter at a time. With redaction on, the monitor never gets the search text, and matching is done here.
import type { BulkAction, BulkProgress, JobFilter, JobPage, ListOptions, Monitor } from '../monitor/index.ts';
import type { Presenter } from './presenter.ts';

const CHUNK = 100;

export async function listJobs(monitor: Monitor, presenter: Presenter, options: ListOptions): Promise<JobPage> {
  const { search, ...rest } = options;
  if (search === undefined || !presenter.redacts) return monitor.list(options);
  const page = await monitor.list({ ...rest, limit: CHUNK });
  return { ...page, jobs: page.jobs.filter((job) => presenter.matches(job, search)) };
}

export async function changeJobs(
  monitor: Monitor,
  presenter: Presenter,
  action: BulkAction,
  { cursor, ...filter }: JobFilter & { cursor?: string },
): Promise<BulkProgress> {
  const { search, ...rest } = filter;
  if (search === undefined || !presenter.redacts) return monitor.bulk(action, filter, { cursor, chunks: 1 });
  return monitor.bulk(action, rest, { cursor, chunks: 1, where: (job) => presenter.matches(job, search) });
}
