import { check, isRecord, type JobState } from '../core/index.ts';
import type { JobCommand } from '../storage/index.ts';
import { badCursor, CHUNK, type LocatedJob, readPage } from './pages.ts';
import type { ShardView } from './shard-views.ts';
import { summaryOf } from './public-views.ts';
import type { BulkAction, BulkProgress, JobFilter, JobSummary } from './types.ts';

export const UNFINISHED: JobState[] = ['waiting', 'scheduled', 'retrying', 'paused', 'ready', 'running'];

/** In the order that jobs move in, and then where a run may have put them back, so that a job at work does not slip by. */
const SWEEP: JobState[] = [...UNFINISHED, 'waiting', 'scheduled', 'retrying', 'paused'];

/** The states that an action looks at when the filter names none. */
const BULK_STATES: Record<BulkAction, JobState[]> = {
  retry: ['failed', 'retrying'],
  runNow: ['scheduled', 'retrying'],
  cancel: SWEEP,
  resume: ['paused'],
  destroy: [...SWEEP, 'completed', 'failed', 'cancelled'],
};

export const bulkAction = check.oneOf(...(Object.keys(BULK_STATES) as BulkAction[]));
export const bulkOptions = check.shape({
  cursor: check.satisfying<string>('a cursor', (value) => typeof value === 'string'),
  chunks: check.integer(1),
  where: check.callable<(job: JobSummary) => boolean>(),
  onProgress: check.callable<(progress: BulkProgress) => void>(),
  signal: check.satisfying<AbortSignal>('an AbortSignal', (value) => isRecord(value) && 'aborted' in value),
});

interface Task {
  action: BulkAction;
  filter: JobFilter;
  where: ((job: JobSummary) => boolean) | undefined;
}

/** Returns how many jobs changed. One that has left the state that it was chosen for is left alone. */
async function applyToAll({ action, filter }: Task, found: LocatedJob[]): Promise<number> {
  const command = ({ job }: LocatedJob): JobCommand => ({
    type: action,
    id: job.id,
    onlyIf: action === 'retry' ? job.status.state : filter.state,
  });
  const answers = await Promise.all(
    [...new Set(found.map(({ shard }) => shard.source))].map((source) =>
      source.command(found.filter(({ shard }) => shard.source === source).map(command)),
    ),
  );
  return answers.flat().filter(Boolean).length;
}

/** A cursor is the time at which the action began, and a page's cursor. */
function positionOf(cursor: string | undefined, shards: ShardView[]): [began: number, cursor?: string] {
  if (cursor === undefined) return [Math.max(...shards.map(({ overview }) => overview.now))];
  const [, began, rest] = /^(\d+)\.(.+)$/.exec(cursor) ?? [];
  if (!rest) throw badCursor();
  return [Number(began), rest];
}

export async function applyToChunk(shards: ShardView[], task: Task, from: string | undefined): Promise<BulkProgress> {
  const { action, filter, where } = task;
  const [began, cursor] = positionOf(from, shards);
  const states = filter.state ? [filter.state] : BULK_STATES[action];
  const page = await readPage(shards, { filter, states, cursor, limit: CHUNK, thorough: true });
  // A job that we started may be back in its state, ahead of the cursor. Starting it again would burn its attempts.
  const starts = action !== 'cancel' && action !== 'destroy';
  const chosen = page.found.filter(
    ({ job }) => !(starts && (job.status.startedAt ?? 0) > began) && (!where || where(summaryOf(job))),
  );
  return {
    scanned: page.scanned,
    changed: await applyToAll(task, chosen),
    cursor: page.cursor && `${began}.${page.cursor}`,
  };
}
