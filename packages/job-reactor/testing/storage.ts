import { type Clock, isFinal, type NewJob, randomId } from '../../core/index.ts';
import {
  type ClaimedJob,
  type Connection,
  connectTo,
  MemoryShard,
  type Reply,
  type Request,
  type Storage,
} from '../../storage/index.ts';

export interface Claim {
  job: ClaimedJob;
  /** Claims are counted from 1. */
  number: number;
  at: number;
}

export interface StorageListener {
  /** `twin` is the id of the job that made it a duplicate. */
  added(job: NewJob, twin?: string): void;
  exchanged(): void;
}

/** Memory storage that tells what goes into it, and gives nodes no job while its gate is shut. */
export class TestStorage extends MemoryShard implements Storage {
  /** The jobs that are running, by id. */
  readonly running = new Map<string, Claim>();
  /** The latest claim of each job. A cancelled run ends on its node after it has left `running`. */
  readonly claimed = new Map<string, Claim>();
  claims = 0;
  readonly #identity = randomId();
  readonly #listener: StorageListener;
  #holders = 0;

  constructor(clock: Clock, listener: StorageListener) {
    super(clock);
    this.#listener = listener;
  }

  async open(): Promise<Connection> {
    return connectTo(this, this.#identity);
  }

  /** Returns a function that lets go of it. It shuts once all who opened it have. */
  openGate(): () => void {
    this.#holders++;
    this.db.wakeOthers = true;
    this.announce();
    return () => this.#holders--;
  }

  override apply(request: Request): Reply {
    const { node, batches = [] } = request;
    const reports = node?.reports ?? [];
    const spawns = reports.flatMap((report) => ('spawns' in report && report.spawns) || []);
    const fresh = new Map(spawns.toReversed().map((job) => [job.id, !this.#isUnfinished(job.id) && job]));
    const reply = super.apply(node && this.#holders === 0 ? { ...request, node: { ...node, slots: 0 } } : request);

    // A spawn has no receipt to say whether it was a duplicate.
    for (const job of spawns) if (fresh.get(job.id) === job && this.#isUnfinished(job.id)) this.#listener.added(job);
    batches.forEach(({ jobs }, batch) => {
      const { refused, duplicates } = reply.receipts[batch]!;
      const twins = new Map(duplicates);
      if (refused === undefined) jobs.forEach((job, index) => this.#listener.added(job, twins.get(index)));
    });

    for (const { id, type } of reports)
      if (type === 'end' || type === 'retry' || type === 'pause' || type === 'release') this.running.delete(id);
    for (const id of reply.revoked) this.running.delete(id);
    for (const job of reply.claimed) {
      const claim = { job, number: ++this.claims, at: reply.now };
      this.running.set(job.id, claim);
      this.claimed.set(job.id, claim);
    }
    this.#listener.exchanged();
    return reply;
  }

  #isUnfinished(id: string): boolean {
    const state = this.stateOf(id);
    return state !== undefined && !isFinal(state);
  }
}
