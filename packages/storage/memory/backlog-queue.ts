import type { Abilities, Copy, JobSpec, JobState } from '../../core/index.ts';
import type { Overview, Reply, Request, ScanQuery, StoredJob } from '../contract.ts';
import { isPlain } from './add.ts';
import type { Job } from './job.ts';
import { PrivateShard } from './private-shard.ts';

/**
 * A distributor's queue. A burst of plain jobs of one spec, with nothing else waiting, needs only its order, so it is
 * kept as a bare list at a fraction of the cost. It becomes ordinary jobs as soon as anything else looks or comes in.
 */
export class HeldShard extends PrivateShard {
  #burst: Copy[] = [];
  #next = 0;

  override get size(): number {
    return super.size + this.#burst.length - this.#next;
  }

  override get hasReady(): boolean {
    return this.#spec !== undefined || super.hasReady;
  }

  /** False if the jobs are no part of a burst, and must come through `apply`. */
  addToBurst(jobs: Copy[]): boolean {
    const spec = this.#spec ?? jobs[0]!.spec;
    if (super.hasReady || this.pausedQueues.size > 0 || !isPlain(spec) || spec.ownId) return false;
    if ((spec.node ?? spec.group) !== undefined || jobs.some((job) => job.spec !== spec || job.status)) return false;
    const now = this.clock.now();
    for (const job of jobs) {
      job.enqueuedAt ??= now;
      this.#burst.push(job);
    }
    return true;
  }

  override bestPriority(abilities: Abilities): number | undefined {
    const spec = this.#spec;
    if (!spec) return super.bestPriority(abilities);
    return abilities.mayRun(spec) ? spec.priority : undefined;
  }

  override takeReady(abilities: Abilities, slots: number, preferredIsFree: (spec: JobSpec) => boolean): Copy[] {
    const spec = this.#spec;
    if (!spec) return super.takeReady(abilities, slots, preferredIsFree);
    const copies = abilities.mayRun(spec) ? this.#burst.slice(this.#next, this.#next + slots) : [];
    this.#next += copies.length;
    if (this.#next > this.#burst.length / 2) [this.#burst, this.#next] = [this.#burst.slice(this.#next), 0];
    return copies;
  }

  override apply(request: Request): Reply {
    this.#unpack();
    return super.apply(request);
  }

  override takeOut(test: (job: Job) => boolean): Copy[] {
    this.#unpack();
    return super.takeOut(test);
  }

  override stateOf(id: string): JobState | undefined {
    this.#unpack();
    return super.stateOf(id);
  }

  override load(ids: string[]): Promise<Array<StoredJob | undefined>> {
    this.#unpack();
    return super.load(ids);
  }

  override scan(query: ScanQuery): ReturnType<PrivateShard['scan']> {
    this.#unpack();
    return super.scan(query);
  }

  override overview(): Promise<Overview> {
    this.#unpack();
    return super.overview();
  }

  get #spec(): JobSpec | undefined {
    return this.#burst[this.#next]?.spec;
  }

  #unpack(): void {
    if (!this.#spec) return;
    const jobs = this.#burst.slice(this.#next);
    [this.#burst, this.#next] = [[], 0];
    super.apply({ batches: [{ jobs }] });
    // They are the only lane, and get back their age, which the monitor shows.
    for (const lane of this.db.lanes.all.values()) {
      for (let job = lane.first, stamp = 0; job; job = job.next)
        job.stamp = stamp = Math.min(job.stamp, Math.max(stamp + 1, job.enqueuedAt * 1000));
      lane.turn = lane.first!.stamp;
    }
  }
}
