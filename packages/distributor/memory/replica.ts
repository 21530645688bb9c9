// The app's copies of the unfinished jobs on one memory node, as that node last described them. Only `replication.ts`
// uses it.
import {
  type BatchReceipt,
  type Changes,
  HighTurnoverMap,
  type JobCopy,
  type JobStatus,
  type StepRecord,
} from '../../core/index.ts';

/** Shared by all jobs that had no status before they started. */
const RUNNING: JobStatus = Object.freeze({ state: 'running' });

export class Replica {
  readonly #jobs = new HighTurnoverMap<string, JobCopy>();
  /** By job id, then by label. */
  readonly #steps = new Map<string, Map<string, StepRecord>>();

  get ids(): string[] {
    return this.#jobs.keys();
  }

  /** All the jobs, with their steps. */
  get copies(): JobCopy[] {
    return this.#jobs.values().map((job) => {
      const steps = job.status?.hasSteps ? this.#steps.get(job.id) : undefined;
      return { ...job, steps: steps && [...steps.values()] };
    });
  }

  get(id: string): JobCopy | undefined {
    return this.#jobs.get(id);
  }

  /** Adds the jobs that the node has stored. Only its receipt tells which those are, since it skips duplicates. */
  addStored(jobs: JobCopy[], { refused, duplicates }: BatchReceipt, now: number): void {
    if (refused !== undefined) return;
    const twins = duplicates && new Map(duplicates);
    for (let index = 0; index < jobs.length; index++) {
      if (twins?.has(index)) continue;
      const job = jobs[index]!;
      job.enqueuedAt ??= now;
      this.#put(job);
    }
  }

  apply({ started, copies, statuses, steps, gates, dropped }: Changes): void {
    for (const id of started) {
      const job = this.#jobs.get(id);
      if (job) job.status = job.status ? { ...job.status, state: 'running' } : RUNNING;
    }
    for (const copy of copies) this.#put(copy);
    for (const [id, status] of statuses) {
      const job = this.#jobs.get(id);
      if (job) job.status = status;
      if (!status.hasSteps) this.#steps.delete(id);
    }
    for (const [id, step] of steps) this.#putStep(id, step);
    for (const [id, index, gate] of gates) {
      const jobGates = this.#jobs.get(id)?.links?.gates;
      if (jobGates?.[index]) jobGates[index] = gate;
    }
    for (const id of dropped) this.delete(id);
  }

  delete(id: string): void {
    this.#jobs.delete(id);
    if (this.#steps.size > 0) this.#steps.delete(id);
  }

  #put(job: JobCopy): void {
    this.#jobs.set(job.id, job);
    if (job.steps) this.#steps.set(job.id, new Map(job.steps.map((step) => [step.label, step])));
    else if (this.#steps.size > 0) this.#steps.delete(job.id);
  }

  #putStep(id: string, step: StepRecord): void {
    if (!this.#jobs.get(id)?.status?.hasSteps) return;
    const steps = this.#steps.get(id) ?? new Map<string, StepRecord>();
    steps.set(step.label, step);
    this.#steps.set(id, steps);
  }
}
