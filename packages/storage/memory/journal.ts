// A memory node's jobs die with it, so it tells the distributor that keeps each job of every change.
import { type Changes, type ChurnMap, type Copy, isFinal, type StepRecord } from '../../core/index.ts';
import type { Job } from './job.ts';

export function copyOf({ id, spec, args, links, enqueuedAt, status, steps }: Job): Copy {
  return { id, spec, args, links, enqueuedAt, status, steps: steps && [...steps.values()] };
}

/** A finished job is worth keeping only while another needs its result. */
export const isLive = (job: Job): boolean =>
  job.line !== undefined && (!isFinal(job.status.state) || !!job.status.dependents);

export class Journal {
  readonly #jobs: ChurnMap<string, Job>;
  readonly #changed = new Set<Job>();
  #dropped: Array<[keeper: string, id: string]> = [];
  #changes = new Map<string, Changes>();

  constructor(jobs: ChurnMap<string, Job>) {
    this.#jobs = jobs;
  }

  started(job: Job): void {
    if (job.keeper !== undefined) this.#for(job.keeper).started.push(job.id);
  }

  changed(job: Job): void {
    if (job.keeper !== undefined) this.#changed.add(job);
  }

  step(job: Job, step: StepRecord): void {
    if (job.keeper !== undefined) this.#for(job.keeper).steps.push([job.id, step]);
  }

  gate(job: Job, index: number): void {
    if (job.keeper !== undefined) this.#for(job.keeper).gates.push([job.id, index, job.links!.gates[index]!]);
  }

  dropped(job: Job): void {
    if (job.keeper !== undefined) this.#dropped.push([job.keeper, job.id]);
  }

  adopt(job: Job, keeper: string | undefined): void {
    if (job.keeper === keeper) return;
    this.dropped(job);
    job.keeper = keeper;
    job.copied = false;
    this.changed(job);
  }

  /** By keeper. The objects in it are live, so it must be encoded before the next exchange. */
  drain(): Map<string, Changes> {
    for (const job of this.#changed) {
      if (job.keeper === undefined || !isLive(job)) continue;
      if (job.copied) this.#for(job.keeper).statuses.push([job.id, job.status]);
      else this.#for(job.keeper).copies.push(copyOf(job));
      job.copied = true;
    }
    for (const [keeper, id] of this.#dropped) {
      // The id may have been used again since.
      const current = this.#jobs.get(id);
      if (current?.keeper !== keeper || !isLive(current)) this.#for(keeper).dropped.push(id);
    }
    const changes = this.#changes;
    if (this.#changed.size > 0) this.#changed.clear();
    this.#dropped = [];
    this.#changes = new Map();
    return changes;
  }

  #for(keeper: string): Changes {
    let changes = this.#changes.get(keeper);
    if (!changes)
      this.#changes.set(
        keeper,
        (changes = { started: [], copies: [], statuses: [], steps: [], gates: [], dropped: [] }),
      );
    return changes;
  }
}
