// What a node's link and the app's own storage connection have in common: they take parcels, and return receipts.
import { type BatchReceipt, checkShardable, type JobCopy, decodeError, realTime, shardOf } from '../../core/index.ts';
import { PAGE_BYTES } from '../../storage/index.ts';
import { asNew } from '../enqueue/related-jobs.ts';
import type { Order } from '../enqueue/pending-enqueue.ts';

const PARCEL_JOBS = 500;
/** Beyond this much without a receipt, orders wait in the outbox, where they can time out. */
const MAX_JOBS = 10_000;
const MAX_BYTES = 32 * 2 ** 20;

/** A batch of jobs for one shard, with the orders that they came from: one for each, or one for a family. */
export interface Parcel {
  shard: number;
  orders: Order[];
  jobs: JobCopy[];
  bytes: number;
  flow?: boolean;
  token?: { sender: string; number: number };
  sentAt: number;
  /** Another carrier has taken it over, and will have the receipt. */
  moved?: boolean;
}

export interface CarrierListener {
  /** An order that was accepted earlier has been turned down. */
  bounced(order: Order, error: Error): void;
  /** There may be room again. */
  freed(): void;
}

export abstract class Carrier {
  /** Jobs that it has been given and has no receipt for. */
  load = 0;
  /** It leads to a shared storage, which takes only new jobs. */
  abstract readonly shared: boolean;
  abstract readonly shards: number;
  readonly #sent: Parcel[] = [];
  readonly #listener: CarrierListener;
  #bytes = 0;
  #staged: Parcel[] = [];
  #filling: Array<Parcel | undefined> = [];

  constructor(listener: CarrierListener) {
    this.#listener = listener;
  }

  get hasRoom(): boolean {
    return this.load < MAX_JOBS && this.#bytes < MAX_BYTES;
  }

  /** Oldest first. */
  get parcels(): Parcel[] {
    return [...this.#sent, ...this.#staged].filter((parcel) => !parcel.moved);
  }

  protected abstract transmit(parcel: Parcel): void;

  /** It leaves with `dispatch`. */
  take(order: Order): true {
    if (order.family) return this.#takeFamily(order, order.family);
    const job = this.shared && order.job.status ? asNew([order.job])[0]! : order.job;
    if (this.shards > 1 && !this.#isShardable(order, [job])) return true;
    const shard = shardOf(job.id, this.shards);
    let parcel = this.#filling[shard];
    if (!parcel || parcel.jobs.length >= PARCEL_JOBS || parcel.bytes + job.args.length > PAGE_BYTES)
      this.#staged.push((parcel = this.#filling[shard] = { shard, orders: [], jobs: [], bytes: 0, sentAt: 0 }));
    parcel.orders.push(order);
    parcel.jobs.push(job);
    parcel.bytes += job.args.length;
    this.#bytes += job.args.length;
    this.load++;
    return true;
  }

  /** Takes over a parcel that another carrier has sent. Its token keeps storage from adding it twice. */
  takeOver(parcel: Parcel): void {
    this.#stage({ ...parcel });
    parcel.moved = true;
  }

  dispatch(): void {
    if (this.#staged.length === 0) return;
    const staged = this.#staged;
    this.#staged = [];
    this.#filling = [];
    const now = realTime.now();
    for (const parcel of staged) {
      parcel.sentAt = now;
      this.#sent.push(parcel);
      this.transmit(parcel);
    }
  }

  protected receipted(parcel: Parcel, { refused, duplicates }: BatchReceipt): void {
    this.#sent.splice(this.#sent.indexOf(parcel), 1);
    this.load -= parcel.jobs.length;
    this.#bytes -= parcel.bytes;
    this.#listener.freed();
    if (parcel.moved) return;
    const { orders } = parcel;
    if (refused !== undefined) return orders.forEach((order) => this.#refuse(order, decodeError(refused)));
    const twins = duplicates && new Map(duplicates);
    for (let index = 0; index < orders.length; index++) orders[index]!.accept(false, twins?.get(index));
  }

  #takeFamily(order: Order, family: JobCopy[]): true {
    const jobs = this.shared ? asNew(family) : family;
    if (jobs.length === 0 || !this.#isShardable(order, jobs)) return true;
    const bytes = jobs.reduce((sum, { args }) => sum + args.length, 0);
    // One that only moves between memory storages was checked for twins when it was first stored.
    const flow = jobs[0]!.status === undefined;
    this.#stage({ shard: shardOf(jobs[0]!.id, this.shards), orders: [order], jobs, bytes, flow, sentAt: 0 });
    return true;
  }

  #stage(parcel: Parcel): void {
    this.#filling[parcel.shard] = undefined;
    this.#staged.push(parcel);
    this.load += parcel.jobs.length;
    this.#bytes += parcel.bytes;
  }

  #isShardable(order: Order, jobs: JobCopy[]): boolean {
    try {
      for (const job of jobs) checkShardable(job, this.shards);
      return true;
    } catch (error) {
      this.#refuse(order, error as Error);
      return false;
    }
  }

  #refuse(order: Order, error: Error): void {
    if (order.open) order.fail(error);
    else if (!order.abandoned) this.#listener.bounced(order, error);
  }
}
