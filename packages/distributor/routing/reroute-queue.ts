// Jobs that were placed once and need a new place: their node gave them back or was lost, or storage refused them. The
// router takes them at the start of the next flush.
import { Alarm, hasCode, type JobCopy, type Logger, messageOf, realTime } from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import { enqueuesFor } from '../enqueue/job-copies.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';

/** How long jobs wait before a storage that refused them is tried again. */
const RETRY_DELAY = 1000;

export interface RerouteQueueOptions {
  backlog: Backlog;
  log: Logger;
  requestFlush: () => void;
}

export class RerouteQueue {
  readonly #options: RerouteQueueOptions;
  readonly #retryAlarm = new Alarm(realTime, () => this.add(this.#refused.splice(0)));
  /** These wait for `#retryAlarm`. */
  readonly #refused: PendingEnqueue[] = [];
  /** These wait for the next flush. */
  #ready: PendingEnqueue[] = [];
  #returnedAfterClose: JobCopy[] = [];
  #backlogNeedsReview = false;
  #closed = false;

  constructor(options: RerouteQueueOptions) {
    this.#options = options;
  }

  /** The next flush has jobs to reroute, or must look for some in the backlog. */
  get hasWork(): boolean {
    return this.#backlogNeedsReview || this.#ready.length > 0;
  }

  /** Jobs that came back while the distributor was closing its links, too late to be sent anywhere. */
  get returnedAfterClose(): JobCopy[] {
    return this.#returnedAfterClose;
  }

  *pending(): Generator<PendingEnqueue> {
    yield* this.#ready;
    yield* this.#refused;
  }

  add(enqueues: PendingEnqueue[]): void {
    this.#ready = this.#ready.concat(enqueues.filter((enqueue) => !enqueue.abandoned));
    this.#options.requestFlush();
  }

  /** For jobs that a node had stored and will not run. */
  addReturned(copies: JobCopy[]): void {
    if (this.#closed) this.#returnedAfterClose = this.#returnedAfterClose.concat(copies);
    else this.add(enqueuesFor(copies));
  }

  /** For an accepted job that storage has then refused. It is tried again, unless no retry can help. */
  addRefused(enqueue: PendingEnqueue, error: Error): void {
    const { backlog, log } = this.#options;
    if (hasCode(error, 'DUPLICATE_JOB', 'UNSUPPORTED', 'PAYLOAD_TOO_LARGE')) {
      log.error({ job: enqueue.job.spec.name, id: enqueue.job.id }, `a held job has failed: ${error.message}`);
      backlog.keepAsFailed(enqueue, error);
      return;
    }
    this.#refused.push(enqueue);
    const retryIsScheduled = this.#refused.length > 1;
    if (retryIsScheduled || this.#closed) return;
    log.warn(`storage turned down jobs that the app holds; trying again: ${messageOf(error)}`);
    this.#retryAlarm.by(realTime.now() + RETRY_DELAY);
  }

  /** Has the next flush look for jobs that can leave the backlog, because the nodes or the backlog have changed. */
  reviewBacklog(): void {
    this.#backlogNeedsReview = true;
    this.#options.requestFlush();
  }

  /** Returns the enqueues to reroute. The caller also reviews the backlog. */
  take(): PendingEnqueue[] {
    this.#backlogNeedsReview = false;
    return this.#ready.splice(0);
  }

  close(): void {
    this.#closed = true;
    this.#retryAlarm.clear();
  }
}
