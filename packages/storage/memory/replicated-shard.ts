import {
  type Abilities,
  type Changes,
  type Clock,
  type Copy,
  type JobSpec,
  type JobState,
  type Notice,
} from '../../core/index.ts';
import { isPlain } from './add.ts';
import { bestPriority, serveLanes } from './claim.ts';
import type { Job } from './job.ts';
import { copyOf, isLive, Journal } from './journal.ts';
import { interrupt } from './reports.ts';
import { MemoryShard } from './shard.ts';

const rank = ({ status }: Job): number => (status.ordered ? 0 : 1);

/**
 * A memory storage that belongs to one node, or is a distributor's backlog. Since nobody else can reach into it, jobs
 * move between such storages as copies.
 */
export class PrivateShard extends MemoryShard {
  readonly #journal: Journal;

  constructor(clock: Clock) {
    super(clock);
    this.#journal = this.db.journal = new Journal(this.db.jobs);
  }

  /** Its unfinished jobs. */
  get size(): number {
    let size = 0;
    for (const { counts } of this.db.counts.values())
      size += counts.ready + counts.scheduled + counts.waiting + counts.retrying + counts.paused + counts.running;
    return size;
  }

  get hasReady(): boolean {
    return this.db.lanes.all.size > 0;
  }

  get pausedQueues(): ReadonlySet<string> {
    return this.db.pausedQueues;
  }

  stateOf(id: string): JobState | undefined {
    return this.db.jobs.get(id)?.status.state;
  }

  mailFor(to: string): Notice[] {
    return this.db.mail.read(to);
  }

  dropMail(to: string, notices: Notice[]): void {
    this.db.mail.acknowledge(
      to,
      notices.map(({ stamp }) => stamp),
    );
  }

  changes(): Map<string, Changes> {
    return this.#journal.drain();
  }

  bestPriority(abilities: Abilities): number | undefined {
    return this.hasReady ? bestPriority(this.db, abilities) : undefined;
  }

  /** Jobs with a worse priority than this are not claimed. Returns whether any that were kept back now may be. */
  giveWayTo(priority: number): boolean {
    const eased = priority > this.db.heldPriority && this.hasReady;
    this.db.heldPriority = priority;
    return eased;
  }

  /** Takes out the ready jobs that a node would have claimed. */
  takeReady(abilities: Abilities, slots: number, preferredIsFree: (spec: JobSpec) => boolean): Copy[] {
    const copies: Copy[] = [];
    this.db.now = this.clock.now();
    serveLanes(
      this.db,
      abilities,
      slots,
      ({ spec }) => preferredIsFree(spec),
      (lane) => copies.push(this.#takeOut(lane.first!)) > 0,
    );
    return copies;
  }

  /** Takes out the jobs that pass the test and are still of use, in the order that they would have run in. */
  takeOut(test: (job: Job) => boolean): Copy[] {
    const jobs = this.db.jobs.values().filter((job) => isLive(job) && test(job));
    return jobs.toSorted((a, b) => rank(a) - rank(b) || a.stamp - b.stamp).map((job) => this.#takeOut(job));
  }

  /** Jobs that came in as `running` were on a node that is lost. */
  interruptRunning(mayRetry: boolean): void {
    const { running } = this.db.lines;
    while (running.last) interrupt(this.db, running.last, mayRetry);
    this.followUp();
    this.announce();
  }

  /** Forgets a keeper's jobs, which it has sent elsewhere, and returns the ids of those that were running. */
  dropKeptBy(keeper: string): string[] {
    const running: string[] = [];
    for (const job of this.db.jobs.values()) {
      if (job.keeper !== keeper || !isLive(job)) continue;
      if (job.owner) running.push(job.id);
      job.keeper = undefined;
      this.db.remove(job);
    }
    return running;
  }

  /** Forgets how these jobs ended here, which was after their keeper had given up on this node. */
  disown(keeper: string, ids: ReadonlySet<string>): void {
    this.db.mail.withdraw(keeper, ids);
    for (const id of ids) {
      const job = this.db.jobs.get(id);
      if (job?.keeper !== keeper || isLive(job)) continue;
      job.keeper = undefined;
      this.db.remove(job);
    }
  }

  /** Gives the jobs whose keeper passes the test to another, or to none. */
  reassign(test: (keeper: string | undefined) => boolean, keeper: string | undefined): void {
    for (const job of this.db.jobs.values()) if (isLive(job) && test(job.keeper)) this.#journal.adopt(job, keeper);
  }

  keeperOf(id: string): string | undefined {
    return this.db.jobs.get(id)?.keeper;
  }

  #takeOut(job: Job): Copy {
    const { id, spec, args, enqueuedAt, status } = job;
    const untouched =
      isPlain(spec) && status.state === 'ready' && status.node === undefined && !status.watchers && !status.crashes;
    const copy = untouched ? { id, spec, args, enqueuedAt } : { ...copyOf(job), status: { ...status } };
    this.db.remove(job);
    return copy;
  }
}
