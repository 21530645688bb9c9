// The unit that the distributor buffers, routes and sends.
import type { JobCopy, Receipt } from '../../core/index.ts';

/** A job's own id, its unique key or its limit: something that only one memory node may have at a time. */
export interface AffinityKey {
  /** The same for all jobs that must go to the same node. */
  name: string;
  jobId: string;
  isLimit: boolean;
  /** How long the key stays in use after the job has ended. */
  linger: number;
}

/** One job, or one set of related jobs, on its way to where it will be stored. */
export class PendingEnqueue {
  readonly job: JobCopy;
  /** Jobs that must stay together, `job` among them: a flow, or a parent and its descendants. */
  readonly related: JobCopy[] | undefined;
  /** The caller waits for the job's outcome, as `JR.call` does, and has no use for a receipt before that. */
  readonly awaitsOutcome: boolean;
  /** When the enqueue times out, by `realTime`. */
  deadline = Infinity;
  /** The caller has been told that the enqueue failed, so the job need not be stored. */
  abandoned = false;
  /** The keys that it has bound to the memory node that it was sent to. */
  affinityKeys: AffinityKey[] | undefined;
  /** For a declared schedule: the id of the memory node that already has that schedule. */
  scheduleNodeId: string | undefined;
  #resolve: ((receipt: Receipt) => void) | undefined;
  #reject: ((error: Error) => void) | undefined;

  /** Without `resolve` and `reject` it has no caller: its job was accepted earlier, and is moving to another place. */
  constructor(
    job: JobCopy,
    related?: JobCopy[],
    resolve?: (receipt: Receipt) => void,
    reject?: (error: Error) => void,
    awaitsOutcome = false,
  ) {
    this.job = job;
    this.related = related;
    this.awaitsOutcome = awaitsOutcome;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  get jobs(): JobCopy[] {
    return this.related ?? [this.job];
  }

  /** A caller has yet to get its receipt or its error. */
  get callerWaits(): boolean {
    return this.#resolve !== undefined;
  }

  /**
   * Gives the caller its receipt, if it still waits. `held` says that only this process has the job so far. If the job
   * is a duplicate, `twin` is the id of the job that was there first.
   */
  accept(held: boolean, twin?: string): void {
    this.#resolve?.({ id: twin ?? this.job.id, duplicate: twin !== undefined, held });
    this.#forgetCaller();
  }

  fail(error: Error): void {
    this.abandoned = true;
    this.#reject?.(error);
    this.#forgetCaller();
  }

  #forgetCaller(): void {
    this.#resolve = undefined;
    this.#reject = undefined;
  }
}
