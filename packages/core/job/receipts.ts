// What distributors are told about jobs: that they are stored, how they ended, and what a memory node has done with
// them.
import type { Payload } from '../codec/value.ts';
import type { ErrorText } from '../codec/error.ts';
import type { FinalState, Gate, JobStatus, NewJob, StepRecord } from './record.ts';

/** What an enqueue resolves with. */
export interface Receipt {
  id: string;
  /** A job with the same id or key was already there, and `id` is that job's. */
  duplicate: boolean;
  /** Only this process has the job so far. */
  held: boolean;
}

export interface BatchReceipt {
  /** The jobs that were not stored, each with the id of the job that it is a duplicate of. */
  duplicates?: Array<[index: number, duplicateOf: string]>;
  /** Why none of the batch was stored. */
  refused?: ErrorText;
}

/** A job's outcome or progress, for a distributor that awaits it. It is stored until acknowledged, or for an hour. */
export interface Notice {
  /** Rises with each notice of a shard. It is what a distributor acknowledges. */
  stamp: number;
  /** The distributor's id. */
  to: string;
  /** What that distributor knows the job by. */
  ticket: string;
  id: string;
  state: FinalState | 'running';
  /** The result, or the progress of a running job. */
  value?: Payload;
  error?: ErrorText;
  args?: Payload;
  /** As in `Ending`. */
  graceful?: boolean;
  /** The job recurs, so more will follow. */
  again?: boolean;
}

/** A job that failed while no node was running it, such as one that expired. */
export interface StorageFailure extends NewJob {
  enqueuedAt: number;
  error: ErrorText;
  /** Attempts used up. */
  failures?: number;
}

/** A job as it moves between memory storages. Without `status` it is as good as new. */
export interface JobCopy extends NewJob {
  enqueuedAt?: number;
  status?: JobStatus;
  steps?: StepRecord[];
}

/**
 * What one exchange on a memory node did to one distributor's jobs. Applied in this order, it updates that one's
 * copies.
 */
export interface Changes {
  started: string[];
  copies: JobCopy[];
  statuses: Array<[id: string, status: JobStatus]>;
  steps: Array<[id: string, step: StepRecord]>;
  gates: Array<[id: string, index: number, gate: Gate]>;
  dropped: string[];
}
