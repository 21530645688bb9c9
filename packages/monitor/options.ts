// Checks for the arguments of a monitor's methods. Their types are in types.ts.
import { check, isRecord, JOB_STATES, redisSettings, time } from '../core/index.ts';
import type { BulkProgress, JobFilter, JobSummary } from './types.ts';

const MAX_SEARCH_LENGTH = 1000;

/** cursor.ts checks what is in it. */
const cursor = check.satisfying<string>('a cursor', (value) => typeof value === 'string');

/** An empty list is refused, since it would match every job. */
const tags = check.transform(check.list(check.key, 100), (list) => {
  if (list.length === 0) throw new check.BadValue('it is empty; leave it out to match any tags');
  return list;
});

const FILTER_FIELDS = {
  state: check.oneOf(...JOB_STATES),
  name: check.text,
  queue: check.text,
  node: check.text,
  tag: tags,
  search: check.satisfying<string>(
    `a string of at most ${MAX_SEARCH_LENGTH} characters`,
    (value) => typeof value === 'string' && value.length <= MAX_SEARCH_LENGTH,
  ),
} satisfies Record<keyof JobFilter, check.Check<unknown>>;

export const checkFilter = check.shape(FILTER_FIELDS);
export const checkListOptions = check.shape({ ...FILTER_FIELDS, cursor, limit: check.integer(1, 1000) });
export const checkConnectOptions = check.shape({ namespace: check.text, redis: redisSettings });
export const checkCountsOptions = check.shape({ by: check.oneOf('name', 'queue') });
export const checkFlowOptions = check.shape({ limit: check.integer(1) });

export const checkBulkAction = check.oneOf('retry', 'runNow', 'cancel', 'resume', 'destroy');
export const checkBulkOptions = check.shape({
  cursor,
  chunks: check.integer(1),
  where: check.callable<(job: JobSummary) => boolean>(),
  onProgress: check.callable<(progress: BulkProgress) => void>(),
  signal: check.satisfying<AbortSignal>('an AbortSignal', (value) => isRecord(value) && 'aborted' in value),
});

export const checkHistoryOptions = check.shape({
  resolution: check.oneOf('minute', 'hour'),
  from: time,
  to: time,
  name: check.text,
});
