import { check, isRecord, type JobState } from '../core/index.ts';
import type { JobCommand } from '../storage/index.ts';
import type { Found } from './pages.ts';
import type { BulkAction, BulkProgress, JobFilter } from './types.ts';

const UNFINISHED: JobState[] = ['waiting', 'scheduled', 'retrying', 'paused', 'ready', 'running'];

/** The states that an action looks at when the filter names none: in the order that jobs move in, so that none slips by. */
export const BULK_STATES: Record<BulkAction, JobState[]> = {
  retry: ['failed', 'retrying'],
  runNow: ['scheduled', 'retrying'],
  cancel: UNFINISHED,
  resume: ['paused'],
  destroy: [...UNFINISHED, 'completed', 'failed', 'cancelled'],
};

export const bulkAction = check.oneOf(...(Object.keys(BULK_STATES) as BulkAction[]));
export const bulkOptions = check.shape({
  cursor: check.satisfying<string>('a cursor', (value) => typeof value === 'string'),
  chunks: check.integer(1),
  onProgress: check.callable<(progress: BulkProgress) => void>(),
  signal: check.satisfying<AbortSignal>('an AbortSignal', (value) => isRecord(value) && 'aborted' in value),
});

/** Returns how many jobs changed. One that has left the state that it was chosen for is left alone. */
export async function applyToAll(type: BulkAction, found: Found[], filter: JobFilter): Promise<number> {
  const command = ({ job }: Found): JobCommand => ({
    type,
    id: job.id,
    onlyIf: type === 'retry' ? job.status.state : filter.state,
  });
  const answers = await Promise.all(
    [...new Set(found.map(({ place }) => place))].map((place) =>
      place.source.command(found.filter((each) => each.place === place).map(command)),
    ),
  );
  return answers.flat().filter(Boolean).length;
}
