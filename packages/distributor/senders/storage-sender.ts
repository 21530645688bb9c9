// The app's own connection to its shared storage. The router writes jobs through it when no node is free, and the
// notices that no node delivers are read through it.
import { encodeError, type Notice, within } from '../../core/index.ts';
import { type Connection, isFullPage, PAGE_BYTES, type Request, type Retention } from '../../storage/index.ts';
import { BatchSender, type OutgoingBatch, type SenderListener } from './batch-sender.ts';

const JOBS_PER_EXCHANGE = 500;
/** Storage may refuse a batch of this size, so none follows it in its exchange: that one would overtake its halves. */
const LARGE_BATCH_BYTES = 128 * 1024;
/** How long `close` waits for the last acknowledgements to be stored. */
const LAST_ACKS_TIMEOUT = 200;

interface ShardState {
  /** Batches that wait for the next exchange. */
  batches: OutgoingBatch[];
  /** The stamps of the notices that the next exchange acknowledges. */
  acks: number[];
  /** The exchange that is in progress. */
  exchange: Promise<void> | undefined;
  fetchingNotices: boolean;
  mayHaveNotices: boolean;
}

export interface StorageSenderOptions extends SenderListener {
  distributorId: string;
  connection: Connection;
  retention: Partial<Retention> | undefined;
  deliver(notice: Notice): void;
}

export class StorageSender extends BatchSender {
  readonly connection: Connection;
  readonly #options: StorageSenderOptions;
  readonly #shards: ShardState[];

  constructor(options: StorageSenderOptions) {
    const { connection } = options;
    super({ identity: connection.identity, shared: true, shards: connection.shards.length }, options);
    this.connection = connection;
    this.#options = options;
    this.#shards = connection.shards.map(() => ({
      batches: [],
      acks: [],
      exchange: undefined,
      fetchingNotices: false,
      mayHaveNotices: false,
    }));
  }

  get idle(): boolean {
    return this.#shards.every(({ exchange, fetchingNotices }) => !exchange && !fetchingNotices);
  }

  /** The stored data is in an older format, and this connection can write nothing until that is migrated. */
  get awaitsMigration(): boolean {
    return !!this.connection.migration?.();
  }

  /** Delivers the notices that a shard has for this distributor. If the read fails, the next poll makes up for it. */
  async fetchNotices(shard: number): Promise<void> {
    const state = this.#shards[shard]!;
    state.mayHaveNotices = true;
    if (state.fetchingNotices) return;
    state.fetchingNotices = true;
    while (state.mayHaveNotices) {
      state.mayHaveNotices = false;
      // Acknowledgements go first, or the same notices would be read again.
      await this.#exchangeIfNeeded(shard);
      const notices = await this.connection.shards[shard]!.mail(this.#options.distributorId).catch(() => []);
      this.#deliver(state, notices);
      if (isFullPage(notices)) state.mayHaveNotices = true;
    }
    state.fetchingNotices = false;
  }

  /** Fetches the notices of every shard. With `runTimers` it first makes an exchange, in which overdue jobs expire. */
  poll({ runTimers }: { runTimers: boolean }): void {
    for (const [shard, { exchange }] of this.#shards.entries()) {
      if (runTimers && !exchange) void this.#exchange(shard);
      void this.fetchNotices(shard);
    }
  }

  /** Sends the acknowledgements that have found no jobs to travel with. */
  async sendAcks(): Promise<void> {
    await Promise.all(this.#shards.map((_, shard) => this.#exchangeIfNeeded(shard)));
  }

  async close(): Promise<void> {
    await within(LAST_ACKS_TIMEOUT, this.sendAcks());
    await this.connection.close();
  }

  protected transmit(batch: OutgoingBatch): void {
    this.#shards[batch.shard]!.batches.push(batch);
    void this.#exchangeIfNeeded(batch.shard);
  }

  protected override retransmit(halves: OutgoingBatch[]): void {
    this.#shards[halves[0]!.shard]!.batches.unshift(...halves);
  }

  /** A shard has one exchange at a time, so that all that gathers during one goes together in the next. */
  #exchangeIfNeeded(shard: number): Promise<void> {
    const { exchange, batches, acks } = this.#shards[shard]!;
    if (exchange) return exchange;
    return batches.length + acks.length > 0 ? this.#exchange(shard) : Promise.resolve();
  }

  #exchange(shard: number): Promise<void> {
    const { distributorId, retention } = this.#options;
    const state = this.#shards[shard]!;
    const batches = this.#takeBatches(state);
    const request: Request = {
      batches: batches.map(({ jobs, flow, token }) => ({ jobs, flow, token })),
      retention,
      linked: [distributorId],
    };
    if (state.acks.length > 0) request.acks = [{ to: distributorId, stamps: state.acks.splice(0) }];
    const startNext = (): void => {
      state.exchange = undefined;
      if (state.batches.length > 0) void this.#exchange(shard);
    };
    state.exchange = this.connection.shards[shard]!.exchange(request).then(
      ({ receipts, notices }) => {
        // The halves of a refused batch must be in line before the next exchange begins.
        const hasRefusal = receipts.some(({ refused }) => refused !== undefined);
        if (!hasRefusal) startNext();
        batches.forEach((batch, index) => this.completeBatch(batch, receipts[index]!));
        if (hasRefusal) startNext();
        this.#deliver(state, notices);
      },
      (error: unknown) => {
        startNext();
        for (const batch of batches) this.completeBatch(batch, { refused: encodeError(error) });
      },
    );
    return state.exchange;
  }

  /** As many of the waiting batches as fit in one exchange. The first always fits. */
  #takeBatches({ batches: waiting }: ShardState): OutgoingBatch[] {
    const taken: OutgoingBatch[] = [];
    let jobs = 0;
    let bytes = 0;
    while (jobs < JOBS_PER_EXCHANGE && waiting.length > 0) {
      const batch = waiting[0]!;
      if (jobs > 0 && (bytes + batch.bytes > PAGE_BYTES || batch.jobs.length > JOBS_PER_EXCHANGE)) break;
      waiting.shift();
      // A batch whose callers have all timed out during an outage is dropped, since they may have enqueued again.
      if (batch.enqueues.every((enqueue) => enqueue.abandoned)) {
        this.completeBatch(batch, {});
        continue;
      }
      taken.push(batch);
      jobs += batch.jobs.length;
      bytes += batch.bytes;
      if (batch.enqueues.length > 1 && batch.bytes > LARGE_BATCH_BYTES) break;
    }
    return taken;
  }

  #deliver(state: ShardState, notices: Notice[]): void {
    for (const notice of notices) {
      if (notice.to !== this.#options.distributorId) continue;
      state.acks.push(notice.stamp);
      this.#options.deliver(notice);
    }
  }
}
