// What a node's link and the app's own storage connection have in common: they take parcels, and return receipts.
import { type BatchReceipt, checkShardable, type JobCopy, decodeError, realTime, shardOf } from '../../core/index.ts';
import { PAGE_BYTES } from '../../storage/index.ts';
import { asNew } from '../enqueue/related-jobs.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';

const MAX_BATCH_JOBS = 500;
/** Beyond this much without a receipt, orders wait in the outbox, where they can time out. */
const MAX_JOBS = 10_000;
const MAX_BYTES = 32 * 2 ** 20;

/** A batch of jobs for one shard, with the orders that they came from: one for each, or one for a family. */
export interface OutgoingBatch {
  shard: number;
  enqueues: PendingEnqueue[];
  jobs: JobCopy[];
  bytes: number;
  flow?: boolean;
  token?: { sender: string; number: number };
  sentAt: number;
  /** Another carrier has taken it over, and will have the receipt. */
  handedOver?: boolean;
}

export interface SenderListener {
  /** An order that was accepted earlier has been turned down. */
  refusedLate(enqueue: PendingEnqueue, error: Error): void;
  /** There may be room again. */
  freed(): void;
}

export abstract class BatchSender {
  /** Jobs that it has been given and has no receipt for. */
  inFlightJobs = 0;
  /** It leads to a shared storage, which takes only new jobs. */
  abstract readonly shared: boolean;
  abstract readonly shards: number;
  readonly #sent: OutgoingBatch[] = [];
  readonly #listener: SenderListener;
  #bytes = 0;
  #staged: OutgoingBatch[] = [];
  #filling: Array<OutgoingBatch | undefined> = [];

  constructor(listener: SenderListener) {
    this.#listener = listener;
  }

  get hasRoom(): boolean {
    return this.inFlightJobs < MAX_JOBS && this.#bytes < MAX_BYTES;
  }

  /** Oldest first. */
  get batches(): OutgoingBatch[] {
    return [...this.#sent, ...this.#staged].filter((batch) => !batch.handedOver);
  }

  protected abstract transmit(batch: OutgoingBatch): void;

  /** It leaves with `dispatch`. */
  take(enqueue: PendingEnqueue): true {
    if (enqueue.related) return this.#addRelated(enqueue, enqueue.related);
    const job = this.shared && enqueue.job.status ? asNew([enqueue.job])[0]! : enqueue.job;
    if (this.shards > 1 && !this.#isShardable(enqueue, [job])) return true;
    const shard = shardOf(job.id, this.shards);
    let batch = this.#filling[shard];
    if (!batch || batch.jobs.length >= MAX_BATCH_JOBS || batch.bytes + job.args.length > PAGE_BYTES)
      this.#staged.push((batch = this.#filling[shard] = { shard, enqueues: [], jobs: [], bytes: 0, sentAt: 0 }));
    batch.enqueues.push(enqueue);
    batch.jobs.push(job);
    batch.bytes += job.args.length;
    this.#bytes += job.args.length;
    this.inFlightJobs++;
    return true;
  }

  /** Takes over a parcel that another carrier has sent. Its token keeps storage from adding it twice. */
  takeOver(batch: OutgoingBatch): void {
    this.#stage({ ...batch });
    batch.handedOver = true;
  }

  send(): void {
    if (this.#staged.length === 0) return;
    const staged = this.#staged;
    this.#staged = [];
    this.#filling = [];
    const now = realTime.now();
    for (const batch of staged) {
      batch.sentAt = now;
      this.#sent.push(batch);
      this.transmit(batch);
    }
  }

  protected receipted(batch: OutgoingBatch, { refused, duplicates }: BatchReceipt): void {
    this.#sent.splice(this.#sent.indexOf(batch), 1);
    this.inFlightJobs -= batch.jobs.length;
    this.#bytes -= batch.bytes;
    this.#listener.freed();
    if (batch.handedOver) return;
    const { enqueues } = batch;
    if (refused !== undefined) return enqueues.forEach((enqueue) => this.#refuse(enqueue, decodeError(refused)));
    const twins = duplicates && new Map(duplicates);
    for (let index = 0; index < enqueues.length; index++) enqueues[index]!.accept(false, twins?.get(index));
  }

  #addRelated(enqueue: PendingEnqueue, related: JobCopy[]): true {
    const jobs = this.shared ? asNew(related) : related;
    if (jobs.length === 0 || !this.#isShardable(enqueue, jobs)) return true;
    const bytes = jobs.reduce((sum, { args }) => sum + args.length, 0);
    // One that only moves between memory storages was checked for twins when it was first stored.
    const flow = jobs[0]!.status === undefined;
    this.#stage({ shard: shardOf(jobs[0]!.id, this.shards), enqueues: [enqueue], jobs, bytes, flow, sentAt: 0 });
    return true;
  }

  #stage(batch: OutgoingBatch): void {
    this.#filling[batch.shard] = undefined;
    this.#staged.push(batch);
    this.inFlightJobs += batch.jobs.length;
    this.#bytes += batch.bytes;
  }

  #isShardable(enqueue: PendingEnqueue, jobs: JobCopy[]): boolean {
    try {
      for (const job of jobs) checkShardable(job, this.shards);
      return true;
    } catch (error) {
      this.#refuse(enqueue, error as Error);
      return false;
    }
  }

  #refuse(enqueue: PendingEnqueue, error: Error): void {
    if (enqueue.open) enqueue.fail(error);
    else if (!enqueue.abandoned) this.#listener.refusedLate(enqueue, error);
  }
}
