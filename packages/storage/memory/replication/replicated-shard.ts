// The storage of a memory node. Its jobs would die with the node, so each is replicated to a distributor, which keeps a
// copy and sends the job elsewhere if the node is lost. `replicatedTo` is the id of that distributor.
import type { Changes, Clock, JobCopy } from '../../../core/index.ts';
import type { Job } from '../job.ts';
import { Journal } from './journal.ts';
import { discard } from '../retention.ts';
import { MemoryShard } from '../shard.ts';
import { isLive, takeOutJobs } from './transfer.ts';

export class ReplicatedShard {
  readonly shard: MemoryShard;
  readonly #journal = new Journal();

  constructor(clock: Clock) {
    this.shard = new MemoryShard(clock, this.#journal);
  }

  /** What has happened since the last call, by the distributor that must hear of it. */
  changes(): Map<string, Changes> {
    return this.#journal.drain(this.shard.db.jobs);
  }

  /** Jobs with a worse priority than this are not claimed. Returns whether any that were kept back now may be. */
  giveWayTo(priority: number): boolean {
    const { db } = this.shard;
    const eased = priority > db.backlogPriority && db.lanes.all.size > 0;
    db.backlogPriority = priority;
    return eased;
  }

  takeOut(test: (job: Job) => boolean): JobCopy[] {
    return takeOutJobs(this.shard.db, test);
  }

  /** Forgets the jobs of a distributor that has sent them elsewhere. Returns the ids of those that were running. */
  dropJobsOf(distributor: string): string[] {
    const { db } = this.shard;
    const running: string[] = [];
    for (const job of db.jobs.values()) {
      if (job.replicatedTo !== distributor || !isLive(job)) continue;
      if (job.owner) running.push(job.id);
      job.replicatedTo = undefined;
      discard(db, job);
    }
    return running;
  }

  /** Forgets how these jobs ended here, which was after their distributor had given up on this node. */
  disown(distributor: string, ids: ReadonlySet<string>): void {
    const { db } = this.shard;
    db.mail.withdraw(distributor, ids);
    for (const id of ids) {
      const job = db.jobs.get(id);
      if (job?.replicatedTo !== distributor || isLive(job)) continue;
      job.replicatedTo = undefined;
      discard(db, job);
    }
  }

  /** Replicates the jobs whose distributor passes the test to `successor` from now on, or to none. */
  reassign(test: (distributor: string | undefined) => boolean, successor: string | undefined): void {
    for (const job of this.shard.db.jobs.values())
      if (isLive(job) && test(job.replicatedTo)) this.#journal.adopt(job, successor);
  }

  distributorOf(id: string): string | undefined {
    return this.shard.db.jobs.get(id)?.replicatedTo;
  }
}
