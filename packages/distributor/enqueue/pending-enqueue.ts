import type { JobCopy, Receipt } from '../../core/index.ts';

/** One job, or one family of them, on its way to where it will be stored. */
export class PendingEnqueue {
  readonly job: JobCopy;
  /** Jobs that must stay together, `job` among them: a flow, or a parent and its descendants. */
  readonly related: JobCopy[] | undefined;
  /** By `performance.now`. */
  deadline = Infinity;
  /** Its caller has been told that it failed, so it need not be stored. */
  abandoned = false;
  /** Its caller awaits the job's outcome, and has no use for a receipt before that. */
  patient = false;
  /** What it holds on the memory node that it was sent to. */
  keys: AffinityKey[] | undefined;
  /** The id of the memory node that was found to have a job with its id. */
  scheduleNodeId: string | undefined;
  #resolve: ((receipt: Receipt) => void) | undefined;
  #reject: ((error: Error) => void) | undefined;

  /** Without `resolve`, it has been accepted before and is only moving. */
  constructor(
    job: JobCopy,
    related?: JobCopy[],
    resolve?: (receipt: Receipt) => void,
    reject?: (error: Error) => void,
  ) {
    this.job = job;
    this.related = related;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  get jobs(): JobCopy[] {
    return this.related ?? [this.job];
  }

  /** Its caller is still waiting. */
  get open(): boolean {
    return this.#resolve !== undefined;
  }

  accept(held: boolean, twin?: string): void {
    this.#resolve?.({ id: twin ?? this.job.id, duplicate: twin !== undefined, held });
    this.#resolve = this.#reject = undefined;
  }

  fail(error: Error): void {
    this.abandoned = true;
    this.#reject?.(error);
    this.#resolve = this.#reject = undefined;
  }
}

/** Something that only one memory node may have at a time, for the sake of one job. */
export interface AffinityKey {
  id: string;
  text: string;
  isLimit: boolean;
  /** How long it stays in use after the job has gone. */
  linger: number;
}
