// Gathers the changes to a memory node's jobs, for the distributors that keep copies of them.
import type { Changes, HighTurnoverMap, StepRecord } from '../../../core/index.ts';
import type { ChangeObserver } from '../db.ts';
import type { Job } from '../job.ts';
import { copyOf, isLive } from './transfer.ts';

export class Journal implements ChangeObserver {
  readonly #changed = new Set<Job>();
  #dropped: Array<[replicatedTo: string, id: string]> = [];
  #changes = new Map<string, Changes>();

  started(job: Job): void {
    if (job.replicatedTo !== undefined) this.#for(job.replicatedTo).started.push(job.id);
  }

  changed(job: Job): void {
    if (job.replicatedTo !== undefined) this.#changed.add(job);
  }

  step(job: Job, step: StepRecord): void {
    if (job.replicatedTo !== undefined) this.#for(job.replicatedTo).steps.push([job.id, step]);
  }

  gate(job: Job, index: number): void {
    if (job.replicatedTo !== undefined)
      this.#for(job.replicatedTo).gates.push([job.id, index, job.links!.gates[index]!]);
  }

  dropped(job: Job): void {
    if (job.replicatedTo !== undefined) this.#dropped.push([job.replicatedTo, job.id]);
  }

  adopt(job: Job, replicatedTo: string | undefined): void {
    if (job.replicatedTo === replicatedTo) return;
    this.dropped(job);
    job.replicatedTo = replicatedTo;
    job.isReplicated = false;
    this.changed(job);
  }

  /** Takes the changes, by distributor. They share objects with the jobs, so encode them before the next exchange. */
  drain(jobs: HighTurnoverMap<string, Job>): Map<string, Changes> {
    for (const job of this.#changed) {
      if (job.replicatedTo === undefined || !isLive(job)) continue;
      if (job.isReplicated) this.#for(job.replicatedTo).statuses.push([job.id, job.status]);
      else this.#for(job.replicatedTo).copies.push(copyOf(job));
      job.isReplicated = true;
    }
    for (const [replicatedTo, id] of this.#dropped) {
      // The id may have been used again since.
      const current = jobs.get(id);
      if (current?.replicatedTo !== replicatedTo || !isLive(current)) this.#for(replicatedTo).dropped.push(id);
    }
    const changes = this.#changes;
    for (const each of changes.values()) dropCopiedSteps(each);
    if (this.#changed.size > 0) this.#changed.clear();
    this.#dropped = [];
    this.#changes = new Map();
    return changes;
  }

  #for(distributor: string): Changes {
    const known = this.#changes.get(distributor);
    if (known) return known;
    const changes: Changes = { started: [], copies: [], statuses: [], steps: [], gates: [], dropped: [] };
    this.#changes.set(distributor, changes);
    return changes;
  }
}

/** A copy has the job's steps as they are now. An earlier change would bring back one that has been cleared since. */
function dropCopiedSteps(changes: Changes): void {
  if (changes.steps.length === 0 || changes.copies.length === 0) return;
  const copied = new Set(changes.copies.map(({ id }) => id));
  changes.steps = changes.steps.filter(([id]) => !copied.has(id));
}
