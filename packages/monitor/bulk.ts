// One chunk of a bulk action: finds up to 500 jobs that match, and commands them. `Monitor.bulk` repeats it.
import type { JobState } from '../core/index.ts';
import type { JobCommand, Source, StoredJob } from '../storage/index.ts';
import { type BulkPosition, decodeBulkCursor, encodeBulkCursor } from './cursor.ts';
import { CHUNK_SIZE, type LocatedJob, readPage } from './pages.ts';
import { summaryOf } from './public-views.ts';
import { latestTime, type ShardView } from './shard-views.ts';
import type { BulkAction, BulkProgress, JobFilter, JobSummary } from './types.ts';

/** In the order that jobs move through them. */
export const UNFINISHED_STATES: JobState[] = ['waiting', 'scheduled', 'retrying', 'paused', 'ready', 'running'];

/** Following that order, a job cannot move past the scan. The states that a run may put it back in then come again. */
const SWEEP_STATES: JobState[] = [...UNFINISHED_STATES, 'waiting', 'scheduled', 'retrying', 'paused'];

/** The states that an action looks at when the filter names none. */
const DEFAULT_STATES: Record<BulkAction, JobState[]> = {
  retry: ['failed', 'retrying'],
  runNow: ['scheduled', 'retrying'],
  cancel: SWEEP_STATES,
  resume: ['paused'],
  // Failed and cancelled jobs keep their completed prerequisites, so they go before those.
  destroy: [...SWEEP_STATES, 'cancelled', 'failed', 'completed'],
};

interface BulkTask {
  action: BulkAction;
  filter: JobFilter;
  where: ((job: JobSummary) => boolean) | undefined;
}

/** Commands the jobs of one shard, and returns how many changed. One that has left its chosen state is left alone. */
async function commandShard(task: BulkTask, source: Source, jobs: StoredJob[]): Promise<number> {
  const { action, filter } = task;
  const commandFor = ({ id, status }: StoredJob): JobCommand => ({
    type: action,
    id,
    onlyIf: action === 'retry' ? status.state : filter.state,
    ...(action === 'destroy' && { onceUnneeded: true }),
  });
  const answers = await source.command(jobs.map(commandFor));
  const refused = jobs.filter((_, index) => !answers[index]);
  const changed = jobs.length - refused.length;

  // A job that failed for its prerequisite can be retried once that has been.
  const gated = action === 'retry' && changed > 0 ? refused.filter(({ status }) => status.gated) : [];
  if (gated.length > 0) return changed + (await commandShard(task, source, gated));
  // A prerequisite goes with the last job that needs it, which may be one of these.
  const needed = action === 'destroy' ? refused.filter(({ status }) => status.dependents) : [];
  if (needed.length === 0) return changed;
  const left = await source.load(needed.map(({ id }) => id));
  return changed + left.filter((job) => !job).length;
}

async function commandAll(task: BulkTask, jobs: LocatedJob[]): Promise<number> {
  const jobsIn = (source: Source): StoredJob[] =>
    jobs.flatMap(({ shard, job }) => (shard.source === source ? job : []));
  const sources = new Set(jobs.map(({ shard }) => shard.source));
  const counts = await Promise.all(Array.from(sources, (source) => commandShard(task, source, jobsIn(source))));
  return counts.reduce((sum, count) => sum + count, 0);
}

export async function applyToChunk(
  shards: ShardView[],
  task: BulkTask,
  cursor: string | undefined,
): Promise<BulkProgress> {
  const { action, filter, where } = task;
  const position: BulkPosition = cursor === undefined ? { beganAt: latestTime(shards) } : decodeBulkCursor(cursor);
  const { beganAt, pageCursor } = position;
  const states = filter.state ? [filter.state] : DEFAULT_STATES[action];
  const page = await readPage(shards, { filter, states, cursor: pageCursor, limit: CHUNK_SIZE, recount: true });

  // A job that an earlier chunk started may have failed again, ahead of the cursor. It must not be started twice.
  const startsJobs = action !== 'cancel' && action !== 'destroy';
  const chosen = page.found
    .filter(({ job }) => !startsJobs || (job.status.startedAt ?? 0) <= beganAt)
    .filter(({ job }) => !where || where(summaryOf(job)));
  return {
    scanned: page.scanned,
    changed: await commandAll(task, chosen),
    cursor: page.cursor && encodeBulkCursor({ beganAt, pageCursor: page.cursor }),
  };
}
