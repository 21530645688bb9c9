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

interface StorageListener {
  /** `duplicateOf` is the id of the job that was already there, if this one was a duplicate. */
  added(job: NewJob, duplicateOf?: string): void;
  exchanged(): void;
}

/** Memory storage that reports the jobs added to it, and lets nodes claim them only after `allowClaims`. */
export class TestStorage extends MemoryShard implements Storage {
  /** The jobs that are running, by id. */
  readonly running = new Map<string, Claim>();
  /** The latest claim of each job. A cancelled run ends on its node after it has left `running`. */
  readonly claimed = new Map<string, Claim>();
  readonly #identity = randomId();
  readonly #listener: StorageListener;
  #claimCount = 0;
  /** How many callers of `allowClaims` have not yet withdrawn. */
  #allowances = 0;

  constructor(clock: Clock, listener: StorageListener) {
    super(clock);
    this.#listener = listener;
  }

  get claimCount(): number {
    return this.#claimCount;
  }

  async open(): Promise<Connection> {
    return connectTo(this, this.#identity);
  }

  /** Returns a function that withdraws this. Claims stop once every caller has. */
  allowClaims(): () => void {
    this.#allowances++;
    this.db.wakeOthers = true;
    this.announce();
    return () => this.#allowances--;
  }

  override apply(request: Request): Reply {
    const { node, batches = [] } = request;
    const reports = node?.reports ?? [];
    const spawns = reports.flatMap((report) => ('spawns' in report && report.spawns) || []);
    const newSpawns = this.#withoutDuplicates(spawns);
    const withholdsJobs = node && this.#allowances === 0;
    const reply = super.apply(withholdsJobs ? { ...request, node: { ...node, slots: 0 } } : request);

    for (const job of newSpawns) if (this.#isUnfinished(job.id)) this.#listener.added(job);
    batches.forEach(({ jobs }, batch) => {
      const { refused, duplicates } = reply.receipts[batch]!;
      const duplicateOf = new Map(duplicates);
      if (refused === undefined) jobs.forEach((job, index) => this.#listener.added(job, duplicateOf.get(index)));
    });

    for (const { id, type } of reports)
      if (type === 'end' || type === 'retry' || type === 'pause' || type === 'release') this.running.delete(id);
    for (const id of reply.revoked) this.running.delete(id);
    for (const job of reply.claimed) {
      this.#claimCount++;
      const claim = { job, number: this.#claimCount, at: reply.now };
      this.running.set(job.id, claim);
      this.claimed.set(job.id, claim);
    }
    this.#listener.exchanged();
    return reply;
  }

  /** A spawn has no receipt to say whether it was a duplicate, so that is worked out before it is stored. */
  #withoutDuplicates(spawns: NewJob[]): NewJob[] {
    const firstById = new Map<string, NewJob>();
    for (const job of spawns) if (!firstById.has(job.id) && !this.#isUnfinished(job.id)) firstById.set(job.id, job);
    return [...firstById.values()];
  }

  #isUnfinished(id: string): boolean {
    const state = this.stateOf(id);
    return state !== undefined && !isFinal(state);
  }
}
