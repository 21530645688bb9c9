// What the two ways out of the app have in common. `StorageSender` writes to the app's own storage, and `NodeLink`
// sends to a node. Both gather jobs into batches, bound how much is in flight, and answer callers when a receipt comes.
import {
  type BatchReceipt,
  checkShardable,
  decodeError,
  hasCode,
  type JobCopy,
  MINUTE,
  realTime,
  shardOf,
} from '../../core/index.ts';
import { PAGE_BYTES } from '../../storage/index.ts';
import { asNewJobs } from '../enqueue/job-copies.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';

const MAX_BATCH_JOBS = 500;
/** With this much in flight a sender has no room, and enqueues wait in the buffer, where they can time out. */
const MAX_IN_FLIGHT_JOBS = 10_000;
const MAX_IN_FLIGHT_BYTES = 32 * 2 ** 20;
/** How long batches stay smaller after storage has refused one for its size. The limit may be raised. */
const SMALL_BATCHES_FOR = 10 * MINUTE;

/** Jobs for one shard that are sent, stored and answered together. */
export interface OutgoingBatch {
  shard: number;
  jobs: JobCopy[];
  /** One for each of `jobs`, at the same index; or only one, if the jobs are related. */
  enqueues: PendingEnqueue[];
  /** The size of the jobs' args. */
  bytes: number;
  /** The jobs are a new flow, of which storage must add all or none. */
  flow?: boolean;
  /** Lets storage recognise a batch that reaches it twice. */
  token?: { sender: string; number: number };
  /** By `realTime`; 0 until it is sent. */
  sentAt: number;
  /** Another sender has taken the batch over, and it is that sender's receipt that answers the callers. */
  handedOver?: boolean;
  /** How often it has passed from one sender to another. */
  moves?: number;
}

export interface SenderListener {
  /** Storage has refused a job whose caller was already told that it was accepted. */
  refusedLate(enqueue: PendingEnqueue, error: Error): void;
  /** A shared storage has taken this job as a new one, and so without its steps and messages. */
  storedAfresh(job: JobCopy): void;
  /** The sender may be able to take more jobs. */
  mayHaveRoom(): void;
}

/** The storage that a sender's jobs end up in. */
export interface Destination {
  /** The same for all who reach the same jobs. */
  identity: string;
  /** False for a memory node's own storage. */
  shared: boolean;
  shards: number;
}

export abstract class BatchSender {
  readonly storageId: string;
  readonly storageIsShared: boolean;
  readonly #shardCount: number;
  readonly #listener: SenderListener;
  /** Batches that wait for their receipts, oldest first. */
  readonly #sent: OutgoingBatch[] = [];
  /** Batches that wait for `send()`. */
  #unsent: OutgoingBatch[] = [];
  /** By shard, the unsent batch that the next job joins. */
  #filling: Array<OutgoingBatch | undefined> = [];
  #inFlightJobs = 0;
  #inFlightBytes = 0;
  #maxBatchBytes = PAGE_BYTES;
  #smallBatchesUntil = 0;

  constructor(destination: Destination, listener: SenderListener) {
    this.storageId = destination.identity;
    this.storageIsShared = destination.shared;
    this.#shardCount = destination.shards;
    this.#listener = listener;
  }

  /** How many jobs it has been given and has no receipt for. */
  get inFlightJobs(): number {
    return this.#inFlightJobs;
  }

  get hasRoom(): boolean {
    return this.#inFlightJobs < MAX_IN_FLIGHT_JOBS && this.#inFlightBytes < MAX_IN_FLIGHT_BYTES;
  }

  /** The batches whose callers this sender has yet to answer, oldest first. */
  get batches(): OutgoingBatch[] {
    return [...this.#sent, ...this.#unsent].filter((batch) => !batch.handedOver);
  }

  /** Adds the job to the batch being filled for its shard. Nothing is sent until `send()`. */
  add(enqueue: PendingEnqueue): void {
    if (enqueue.related) return this.#addRelated(enqueue, enqueue.related);
    const job = this.storageIsShared && enqueue.job.status ? asNewJobs([enqueue.job])[0]! : enqueue.job;
    if (this.#shardCount > 1 && this.#refuseIfUnshardable(enqueue, [job])) return;
    const batch = this.#batchFor(job);
    batch.enqueues.push(enqueue);
    batch.jobs.push(job);
    batch.bytes += job.args.length;
    this.#inFlightBytes += job.args.length;
    this.#inFlightJobs++;
  }

  /** Like `add`, but returns false and adds nothing if the sender has no room. */
  addIfRoom(enqueue: PendingEnqueue): boolean {
    if (!this.hasRoom) return false;
    this.add(enqueue);
    return true;
  }

  /** Takes over a batch that another sender has sent. The batch's token keeps storage from adding its jobs twice. */
  takeOver(batch: OutgoingBatch): void {
    this.#addBatch({ ...batch, moves: (batch.moves ?? 0) + 1 });
    batch.handedOver = true;
  }

  /** Sends all that was added since the last call. */
  send(): void {
    if (this.#unsent.length === 0) return;
    const batches = this.#unsent;
    this.#unsent = [];
    this.#filling = [];
    const now = realTime.now();
    if (now > this.#smallBatchesUntil) this.#maxBatchBytes = PAGE_BYTES;
    for (const batch of batches) {
      batch.sentAt = now;
      this.#sent.push(batch);
      this.transmit(batch);
    }
  }

  /** Starts the batch on its way. The subclass calls `completeBatch` when it has the receipt. */
  protected abstract transmit(batch: OutgoingBatch): void;

  /** Like `transmit`, for the halves of a refused batch. */
  protected retransmit(halves: OutgoingBatch[]): void {
    for (const half of halves) this.transmit(half);
  }

  /** Frees the room that the batch took, and answers its callers. */
  protected completeBatch(batch: OutgoingBatch, { refused, duplicates }: BatchReceipt): void {
    this.#sent.splice(this.#sent.indexOf(batch), 1);
    this.#inFlightJobs -= batch.jobs.length;
    this.#inFlightBytes -= batch.bytes;
    this.#listener.mayHaveRoom();
    if (batch.handedOver) return;
    const { enqueues } = batch;
    if (refused !== undefined) {
      if (enqueues.length > 1 && hasCode(decodeError(refused), 'PAYLOAD_TOO_LARGE')) return this.#sendInHalves(batch);
      for (const enqueue of enqueues) this.#refuse(enqueue, decodeError(refused));
      return;
    }
    const twins = duplicates && new Map(duplicates);
    for (let index = 0; index < enqueues.length; index++) {
      const enqueue = enqueues[index]!;
      enqueue.accept(false, twins?.get(index));
      if (enqueue.job.status && this.storageIsShared) for (const job of enqueue.jobs) this.#listener.storedAfresh(job);
    }
  }

  /** In the end, only a job that is too large by itself is refused. */
  #sendInHalves({ shard, jobs, enqueues, bytes }: OutgoingBatch): void {
    const sentAt = realTime.now();
    this.#maxBatchBytes = Math.min(this.#maxBatchBytes, bytes / 2);
    this.#smallBatchesUntil = sentAt + SMALL_BATCHES_FOR;
    const part = (from: number, to?: number): OutgoingBatch => {
      const some = jobs.slice(from, to);
      return { shard, jobs: some, enqueues: enqueues.slice(from, to), bytes: bytesOfArgs(some), sentAt };
    };
    const middle = Math.ceil(jobs.length / 2);
    const halves = [part(0, middle), part(middle)];
    this.#sent.push(...halves);
    this.#inFlightJobs += jobs.length;
    this.#inFlightBytes += bytes;
    this.retransmit(halves);
  }

  #batchFor(job: JobCopy): OutgoingBatch {
    const shard = shardOf(job.id, this.#shardCount);
    const filling = this.#filling[shard];
    if (filling && filling.jobs.length < MAX_BATCH_JOBS && filling.bytes + job.args.length <= this.#maxBatchBytes)
      return filling;
    const batch: OutgoingBatch = { shard, enqueues: [], jobs: [], bytes: 0, sentAt: 0 };
    this.#filling[shard] = batch;
    this.#unsent.push(batch);
    return batch;
  }

  /** Related jobs get a batch of their own. */
  #addRelated(enqueue: PendingEnqueue, related: JobCopy[]): void {
    const jobs = this.storageIsShared ? asNewJobs(related) : related;
    const [first] = jobs;
    if (!first || this.#refuseIfUnshardable(enqueue, jobs)) return;
    const bytes = bytesOfArgs(jobs);
    // Jobs with a status are moving between memory storages, and were checked for duplicates when first stored.
    const flow = first.status === undefined;
    this.#addBatch({ shard: shardOf(first.id, this.#shardCount), enqueues: [enqueue], jobs, bytes, flow, sentAt: 0 });
  }

  #addBatch(batch: OutgoingBatch): void {
    // A later job must not join an earlier batch, and so overtake this one.
    this.#filling[batch.shard] = undefined;
    this.#unsent.push(batch);
    this.#inFlightJobs += batch.jobs.length;
    this.#inFlightBytes += batch.bytes;
  }

  /** Refuses the enqueue if one of its jobs would have to be in two shards at once. Returns whether it did. */
  #refuseIfUnshardable(enqueue: PendingEnqueue, jobs: JobCopy[]): boolean {
    try {
      for (const job of jobs) checkShardable(job, this.#shardCount);
      return false;
    } catch (error) {
      this.#refuse(enqueue, error as Error);
      return true;
    }
  }

  #refuse(enqueue: PendingEnqueue, error: Error): void {
    if (enqueue.callerWaits) enqueue.fail(error);
    else if (!enqueue.abandoned) this.#listener.refusedLate(enqueue, error);
  }
}

function bytesOfArgs(jobs: JobCopy[]): number {
  return jobs.reduce((sum, { args }) => sum + args.length, 0);
}
