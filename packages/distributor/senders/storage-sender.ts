import { encodeError, type Notice, within } from '../../core/index.ts';
import { type Connection, isFullPage, PAGE_BYTES, type Request, type Retention } from '../../storage/index.ts';
import { Carrier, type CarrierListener, type Parcel } from './batch-sender.ts';

const JOBS_PER_EXCHANGE = 500;

interface Chute {
  parcels: Parcel[];
  acks: number[];
  exchanging: Promise<void> | undefined;
  reading: 'no' | 'yes' | 'again';
}

export interface DirectOptions extends CarrierListener {
  id: string;
  connection: Connection;
  retention: Partial<Retention> | undefined;
  heard(notice: Notice): void;
}

/** The app's own way to its storage: it writes jobs there when no node is free, and reads its mail there. */
export class Direct extends Carrier {
  readonly shared = true;
  readonly shards: number;
  readonly connection: Connection;
  readonly #options: DirectOptions;
  readonly #chutes: Chute[];

  constructor(options: DirectOptions) {
    super(options);
    this.#options = options;
    this.connection = options.connection;
    this.shards = this.connection.shards.length;
    this.#chutes = this.connection.shards.map(() => ({ parcels: [], acks: [], exchanging: undefined, reading: 'no' }));
  }

  /** A failed read is made up for by the next sweep. */
  async fetchMail(shard: number): Promise<void> {
    const chute = this.#chutes[shard]!;
    if (chute.reading !== 'no') return void (chute.reading = 'again');
    for (let more = true; more;) {
      chute.reading = 'yes';
      // Or the same notices would come again.
      await this.#exchange(shard);
      const notices = await this.connection.shards[shard]!.mail(this.#options.id).catch(() => []);
      this.#hear(chute, notices);
      more = (chute.reading as Chute['reading']) === 'again' || isFullPage(notices);
    }
    chute.reading = 'no';
  }

  get idle(): boolean {
    return this.#chutes.every(({ exchanging, reading }) => !exchanging && reading === 'no');
  }

  /** Jobs expire during exchanges, so where no node may be making any, `alone` has this app make one. */
  sweep(alone: boolean): void {
    for (const shard of this.#chutes.keys()) {
      if (alone) void this.#exchange(shard, true);
      void this.fetchMail(shard);
    }
  }

  /** Acknowledgements go with the next jobs, or else with this. */
  async acknowledge(): Promise<void> {
    await Promise.all(this.#chutes.map((_, shard) => this.#exchange(shard)));
  }

  async close(): Promise<void> {
    await within(200, this.acknowledge());
    await this.connection.close();
  }

  protected transmit(parcel: Parcel): void {
    this.#chutes[parcel.shard]!.parcels.push(parcel);
    void this.#exchange(parcel.shard);
  }

  /** One at a time, so that what gathers meanwhile goes together. */
  #exchange(shard: number, evenIfEmpty = false): Promise<void> {
    const chute = this.#chutes[shard]!;
    if (chute.exchanging || (chute.parcels.length + chute.acks.length === 0 && !evenIfEmpty))
      return Promise.resolve(chute.exchanging);
    const parcels = this.#nextParcels(chute);
    const { id, retention } = this.#options;
    const request: Request = {
      batches: parcels.map(({ jobs, flow, token }) => ({ jobs, flow, token })),
      retention,
      linked: [id],
    };
    if (chute.acks.length > 0) request.acks = [{ to: id, stamps: chute.acks.splice(0) }];
    const goOn = (): void => {
      chute.exchanging = undefined;
      if (chute.parcels.length > 0) void this.#exchange(shard);
    };
    return (chute.exchanging = this.connection.shards[shard]!.exchange(request).then(
      ({ receipts, notices }) => {
        goOn();
        parcels.forEach((parcel, index) => this.receipted(parcel, receipts[index]!));
        this.#hear(chute, notices);
      },
      (error: unknown) => {
        goOn();
        for (const parcel of parcels) this.receipted(parcel, { refused: encodeError(error) });
      },
    ));
  }

  #nextParcels(chute: Chute): Parcel[] {
    const parcels: Parcel[] = [];
    let jobs = 0;
    let bytes = 0;
    while (jobs < JOBS_PER_EXCHANGE && chute.parcels.length > 0) {
      const next = chute.parcels[0]!;
      if (jobs > 0 && (bytes + next.bytes > PAGE_BYTES || next.jobs.length > JOBS_PER_EXCHANGE)) break;
      const parcel = chute.parcels.shift()!;
      // It timed out behind an outage, and its callers may have enqueued again.
      if (parcel.orders.every((order) => order.abandoned)) {
        this.receipted(parcel, {});
        continue;
      }
      parcels.push(parcel);
      jobs += parcel.jobs.length;
      bytes += parcel.bytes;
    }
    return parcels;
  }

  #hear(chute: Chute, notices: Notice[]): void {
    for (const notice of notices) {
      if (notice.to !== this.#options.id) continue;
      chute.acks.push(notice.stamp);
      this.#options.heard(notice);
    }
  }
}
