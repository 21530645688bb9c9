// Values that many checks use. A check knows a job by a short name, such as 'a', from which its id is made.
import { type AttemptRecord, errorText, type Limits, type NodeProfile } from '../../core/index.ts';

export const HOUR = 3_600_000;
/** A delay in milliseconds that outlasts the exchange which sets it. No check relies on acting before it ends. */
export const SOON = 40;
export const ERROR = errorText('FATAL', 'it broke');
export const ATTEMPT: AttemptRecord = { attempt: 1, node: 'n1', startedAt: 1, finishedAt: 2, error: 'it broke' };

/** An id ends with its shard, as `~` and four hex digits. */
export const idOf = (name: string, shard: number): string => `${name}~${shard.toString(16).padStart(4, '0')}`;
export const nameOf = (id: string): string => id.slice(0, -5);
export const namesOf = (jobs: Array<{ id: string }>): string[] => jobs.map(({ id }) => nameOf(id));
export const codeOf = (error: string | undefined): unknown => error && (JSON.parse(error) as { code: unknown }).code;

/** The profile fields of a node that defines `job` with these limits, and `other` with none. */
export const withLimits = (limits: Limits): Partial<NodeProfile> => ({
  jobs: [{ name: 'job', limits }, { name: 'other' }],
});
