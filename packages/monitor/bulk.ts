// One chunk of a bulk action: finds up to 500 jobs that match, and commands them. `Monitor.bulk` repeats it.
import type { JobState } from '../core/index.ts';
import type { JobCommand } from '../storage/index.ts';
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
  destroy: [...SWEEP_STATES, 'completed', 'failed', 'cancelled'],
};

interface BulkTask {
  action: BulkAction;
  filter: JobFilter;
  where: ((job: JobSummary) => boolean) | undefined;
}

/** Returns how many jobs changed. One that has left the state that it was chosen for is left alone. */
async function commandAll({ action, filter }: BulkTask, jobs: LocatedJob[]): Promise<number> {
  const commandFor = ({ job }: LocatedJob): JobCommand => ({
    type: action,
    id: job.id,
    onlyIf: action === 'retry' ? job.status.state : filter.state,
  });
  const sources = new Set(jobs.map(({ shard }) => shard.source));
  const answers = await Promise.all(
    Array.from(sources, (source) =>
      source.command(jobs.filter(({ shard }) => shard.source === source).map(commandFor)),
    ),
  );
  return answers.flat().filter(Boolean).length;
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
