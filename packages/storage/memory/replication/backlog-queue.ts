// Jobs that an app holds until a node can take them. They wait in a memory storage that no node claims from, so they
// keep their order, timers, twins and commands.
import type {
  NodeCapabilities,
  Clock,
  ErrorText,
  JobCopy,
  JobSpec,
  Notice,
  StorageFailure,
} from '../../../core/index.ts';
import { isPlain } from '../add.ts';
import { bestPriority, serveLanes } from '../claim.ts';
import { noteOwnFailure } from '../finish.ts';
import type { Job } from '../job.ts';
import { interrupt } from '../reports.ts';
import { MemoryShard } from '../shard.ts';
import { takeOutJob, takeOutJobs } from './transfer.ts';

export class BacklogQueue {
  readonly #shard: MemoryShard;
  readonly #clock: Clock;
  /**
   * Plain jobs of one spec, from `#next` on, while no other job is ready. They need only their order, which a bare list
   * keeps at a fraction of the cost. They move to the shard as soon as anything else comes in or looks.
   */
  #burst: JobCopy[] = [];
  #next = 0;

  constructor(clock: Clock) {
    this.#shard = new MemoryShard(clock);
    this.#clock = clock;
  }

  /** Its storage, with every job in it. */
  get shard(): MemoryShard {
    this.#storeBurst();
    return this.#shard;
  }

  /** Its unfinished jobs. */
  get size(): number {
    return this.#shard.size + this.#burst.length - this.#next;
  }

  get hasReady(): boolean {
    return this.#burstSpec !== undefined || this.#shard.db.lanes.all.size > 0;
  }

  /** Some failure waits for a node to hear of it. */
  get hasFailures(): boolean {
    return !this.#shard.db.unheard.isEmpty;
  }

  get pausedQueues(): ReadonlySet<string> {
    return this.#shard.db.pausedQueues;
  }

  /** False if the jobs cannot join the burst, and must be added to `shard`. */
  addToBurst(jobs: JobCopy[]): boolean {
    const spec = this.#burstSpec ?? jobs[0]!.spec;
    if (this.#shard.db.lanes.all.size > 0 || this.pausedQueues.size > 0 || !isPlain(spec) || spec.ownId) return false;
    if ((spec.node ?? spec.group) !== undefined || jobs.some((job) => job.spec !== spec || job.status)) return false;
    const now = this.#clock.now();
    for (const job of jobs) {
      job.enqueuedAt ??= now;
      this.#burst.push(job);
    }
    return true;
  }

  /** The priority of the first job that a node with these abilities would get. */
  bestPriority(capabilities: NodeCapabilities): number | undefined {
    const spec = this.#burstSpec;
    if (!spec) return bestPriority(this.#shard.db, capabilities);
    return capabilities.mayRun(spec) ? spec.priority : undefined;
  }

  /** Takes out the ready jobs that a node would have claimed. */
  takeReady(capabilities: NodeCapabilities, slots: number, preferredIsFree: (spec: JobSpec) => boolean): JobCopy[] {
    if (this.#burstSpec) return capabilities.mayRun(this.#burstSpec) ? this.#takeFromBurst(slots) : [];
    const { db } = this.#shard;
    const copies: JobCopy[] = [];
    db.now = this.#clock.now();
    serveLanes(
      db,
      capabilities,
      slots,
      ({ spec }) => preferredIsFree(spec),
      (lane) => {
        copies.push(takeOutJob(db, lane.first!));
        return 'taken';
      },
    );
    return copies;
  }

  takeOut(test: (job: Job) => boolean): JobCopy[] {
    return takeOutJobs(this.shard.db, test);
  }

  /** For the jobs of a lost node, which came in as `running`: each counts a crash. */
  interruptRunning(mayRetry: boolean): void {
    const { db } = this.#shard;
    const { running } = db.lists;
    while (running.last) interrupt(db, running.last, mayRetry);
    this.#shard.followUp();
    this.#shard.announce();
  }

  /** For a job that the app has failed, which history and a node must hear of. */
  noteFailure({ id, spec, args, enqueuedAt }: JobCopy, error: ErrorText): void {
    const { db } = this.#shard;
    db.now = this.#clock.now();
    noteOwnFailure(db, { id, spec, args, enqueuedAt: enqueuedAt ?? db.now, status: { state: 'failed' } }, error);
  }

  /** Takes a page of the jobs that failed here, for a node that defines them to hear of. */
  takeFailures(capabilities: NodeCapabilities): StorageFailure[] {
    return this.#shard.db.unheard.take(capabilities);
  }

  mailFor(to: string): Notice[] {
    return this.#shard.db.mail.read(to);
  }

  dropMail(to: string, notices: Notice[]): void {
    const stamps = notices.map(({ stamp }) => stamp);
    this.#shard.db.mail.acknowledge(to, stamps);
  }

  get #burstSpec(): JobSpec | undefined {
    return this.#burst[this.#next]?.spec;
  }

  #takeFromBurst(slots: number): JobCopy[] {
    const copies = this.#burst.slice(this.#next, this.#next + slots);
    this.#next += copies.length;
    if (this.#next > this.#burst.length / 2) {
      this.#burst = this.#burst.slice(this.#next);
      this.#next = 0;
    }
    return copies;
  }

  #storeBurst(): void {
    if (!this.#burstSpec) return;
    this.#shard.apply({ batches: [{ jobs: this.#takeFromBurst(this.#burst.length - this.#next) }] });
    // The burst is now the only lane. Its jobs are stamped with their true age, which the monitor shows.
    for (const lane of this.#shard.db.lanes.all.values()) {
      let stamp = 0;
      for (let job = lane.first; job; job = job.next) {
        stamp = Math.min(job.stamp, Math.max(stamp + 1, job.enqueuedAt * 1000));
        job.stamp = stamp;
      }
      lane.turn = lane.first!.stamp;
    }
  }
}
