import { encodeError, type Notice, within } from '../../core/index.ts';
import { type Connection, isFullPage, PAGE_BYTES, type Request, type Retention } from '../../storage/index.ts';
import { BatchSender, type SenderListener, type OutgoingBatch } from './batch-sender.ts';

const JOBS_PER_EXCHANGE = 500;

interface ShardState {
  batches: OutgoingBatch[];
  acks: number[];
  exchanging: Promise<void> | undefined;
  reading: 'no' | 'yes' | 'again';
}

export interface StorageSenderOptions extends SenderListener {
  id: string;
  connection: Connection;
  retention: Partial<Retention> | undefined;
  heard(notice: Notice): void;
}

/** The app's own way to its storage: it writes jobs there when no node is free, and reads its mail there. */
export class StorageSender extends BatchSender {
  readonly shared = true;
  readonly shards: number;
  readonly connection: Connection;
  readonly #options: StorageSenderOptions;
  readonly #shardStates: ShardState[];

  constructor(options: StorageSenderOptions) {
    super(options);
    this.#options = options;
    this.connection = options.connection;
    this.shards = this.connection.shards.length;
    this.#shardStates = this.connection.shards.map(() => ({
      batches: [],
      acks: [],
      exchanging: undefined,
      reading: 'no',
    }));
  }

  /** A failed read is made up for by the next sweep. */
  async fetchNotices(shard: number): Promise<void> {
    const state = this.#shardStates[shard]!;
    if (state.reading !== 'no') return void (state.reading = 'again');
    for (let more = true; more;) {
      state.reading = 'yes';
      // Or the same notices would come again.
      await this.#exchange(shard);
      const notices = await this.connection.shards[shard]!.mail(this.#options.id).catch(() => []);
      this.#hear(state, notices);
      more = (state.reading as ShardState['reading']) === 'again' || isFullPage(notices);
    }
    state.reading = 'no';
  }

  get idle(): boolean {
    return this.#shardStates.every(({ exchanging, reading }) => !exchanging && reading === 'no');
  }

  /** Jobs expire during exchanges, so where no node may be making any, `alone` has this app make one. */
  poll(alone: boolean): void {
    for (const shard of this.#shardStates.keys()) {
      if (alone) void this.#exchange(shard, true);
      void this.fetchNotices(shard);
    }
  }

  /** Acknowledgements go with the next jobs, or else with this. */
  async acknowledge(): Promise<void> {
    await Promise.all(this.#shardStates.map((_, shard) => this.#exchange(shard)));
  }

  async close(): Promise<void> {
    await within(200, this.acknowledge());
    await this.connection.close();
  }

  protected transmit(batch: OutgoingBatch): void {
    this.#shardStates[batch.shard]!.batches.push(batch);
    void this.#exchange(batch.shard);
  }

  /** One at a time, so that what gathers meanwhile goes together. */
  #exchange(shard: number, evenIfEmpty = false): Promise<void> {
    const state = this.#shardStates[shard]!;
    if (state.exchanging || (state.batches.length + state.acks.length === 0 && !evenIfEmpty))
      return Promise.resolve(state.exchanging);
    const batches = this.#takeBatches(state);
    const { id, retention } = this.#options;
    const request: Request = {
      batches: batches.map(({ jobs, flow, token }) => ({ jobs, flow, token })),
      retention,
      linked: [id],
    };
    if (state.acks.length > 0) request.acks = [{ to: id, stamps: state.acks.splice(0) }];
    const goOn = (): void => {
      state.exchanging = undefined;
      if (state.batches.length > 0) void this.#exchange(shard);
    };
    return (state.exchanging = this.connection.shards[shard]!.exchange(request).then(
      ({ receipts, notices }) => {
        goOn();
        batches.forEach((batch, index) => this.receipted(batch, receipts[index]!));
        this.#hear(state, notices);
      },
      (error: unknown) => {
        goOn();
        for (const batch of batches) this.receipted(batch, { refused: encodeError(error) });
      },
    ));
  }

  #takeBatches(state: ShardState): OutgoingBatch[] {
    const batches: OutgoingBatch[] = [];
    let jobs = 0;
    let bytes = 0;
    while (jobs < JOBS_PER_EXCHANGE && state.batches.length > 0) {
      const next = state.batches[0]!;
      if (jobs > 0 && (bytes + next.bytes > PAGE_BYTES || next.jobs.length > JOBS_PER_EXCHANGE)) break;
      const batch = state.batches.shift()!;
      // It timed out behind an outage, and its callers may have enqueued again.
      if (batch.enqueues.every((enqueue) => enqueue.abandoned)) {
        this.receipted(batch, {});
        continue;
      }
      batches.push(batch);
      jobs += batch.jobs.length;
      bytes += batch.bytes;
    }
    return batches;
  }

  #hear(state: ShardState, notices: Notice[]): void {
    for (const notice of notices) {
      if (notice.to !== this.#options.id) continue;
      state.acks.push(notice.stamp);
      this.#options.heard(notice);
    }
  }
}
