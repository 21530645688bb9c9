// What storages and distributors tell each other about jobs.
import type { Payload } from '../codec/value.ts';
import type { ErrorText } from '../codec/error.ts';
import type { FinalState, Gate, JobStatus, NewJob, StepRecord } from './record.ts';

export interface Receipt {
  id: string;
  /** A twin was already there; `id` is the twin's. */
  duplicate: boolean;
  /** Only this process has the job so far. */
  held: boolean;
}

export interface BatchReceipt {
  /** Jobs that were not stored because of a twin. */
  duplicates?: Array<[index: number, twin: string]>;
  /** Nothing was stored. */
  refused?: ErrorText;
}

/** News of a job for a distributor. It is stored until acknowledged, or for an hour. */
export interface Notice {
  /** Rises with each notice of a shard. */
  stamp: number;
  to: string;
  ticket: string;
  id: string;
  state: FinalState | 'running';
  /** The result, or the progress of a running job. */
  value?: Payload;
  error?: ErrorText;
  args?: Payload;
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

/** The changes of one exchange, for one distributor. Applied in this order, they bring its copies up to date. */
export interface Changes {
  started: string[];
  copies: JobCopy[];
  statuses: Array<[id: string, status: JobStatus]>;
  steps: Array<[id: string, step: StepRecord]>;
  gates: Array<[id: string, index: number, gate: Gate]>;
  dropped: string[];
}
