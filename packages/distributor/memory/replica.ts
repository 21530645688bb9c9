import {
  type BatchReceipt,
  type Changes,
  ChurnMap,
  type JobCopy,
  type JobStatus,
  type StepRecord,
} from '../../core/index.ts';
import type { OutgoingBatch } from '../senders/batch-sender.ts';
import type { Holder, KeyAffinity } from './key-affinity.ts';
import type { AffinityKey } from '../enqueue/pending-enqueue.ts';

const RUNNING: JobStatus = Object.freeze({ state: 'running' });

/** Our copies of the unfinished jobs that we sent to one memory node, as that node last described them. */
export class Replica {
  readonly #holder: Holder;
  readonly #affinity: KeyAffinity;
  readonly #jobs = new ChurnMap<string, JobCopy>();
  readonly #steps = new Map<string, Map<string, StepRecord>>();
  readonly #keys = new Map<string, AffinityKey[]>();

  constructor(holder: Holder, affinity: KeyAffinity) {
    this.#holder = holder;
    this.#affinity = affinity;
  }

  get(id: string): JobCopy | undefined {
    return this.#jobs.get(id);
  }

  get ids(): Iterable<string> {
    return this.#jobs.keys();
  }

  get copies(): JobCopy[] {
    return this.#jobs.values().map((job) => {
      const steps = job.status?.hasSteps && this.#steps.get(job.id);
      return { ...job, steps: steps ? [...steps.values()] : undefined };
    });
  }

  /** At the receipt and not before, since only then is it known which were duplicates. */
  keep({ jobs, enqueues }: OutgoingBatch, { refused, duplicates }: BatchReceipt, now: number): void {
    const twins = duplicates && new Map(duplicates);
    const stored = refused === undefined ? jobs.length : 0;
    for (let index = 0; index < stored; index++) {
      if (twins?.has(index)) continue;
      const job = jobs[index]!;
      job.enqueuedAt ??= now;
      this.#put(job);
    }
    for (let index = 0; index < enqueues.length; index++) {
      const { keys, related } = enqueues[index]!;
      if (!keys) continue;
      for (const key of keys) {
        if (refused !== undefined || (!related && twins?.has(index))) this.#affinity.release(key, this.#holder);
        else this.#keys.set(key.id, [...(this.#keys.get(key.id) ?? []), key]);
      }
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
    for (const [id, step] of steps) {
      if (this.#jobs.get(id)?.status?.hasSteps)
        this.#steps.set(id, (this.#steps.get(id) ?? new Map<string, StepRecord>()).set(step.label, step));
    }
    for (const [id, index, gate] of gates) {
      const own = this.#jobs.get(id)?.links?.gates;
      if (own?.[index]) own[index] = gate;
    }
    for (const id of dropped) this.drop(id);
  }

  drop(id: string): void {
    this.#jobs.delete(id);
    if (this.#steps.size > 0) this.#steps.delete(id);
    const keys = this.#keys.size > 0 && this.#keys.get(id);
    if (!keys) return;
    this.#keys.delete(id);
    for (const key of keys) this.#affinity.release(key, this.#holder);
  }

  #put(job: JobCopy): void {
    this.#jobs.set(job.id, job);
    if (job.steps) this.#steps.set(job.id, new Map(job.steps.map((step) => [step.label, step])));
    else if (this.#steps.size > 0) this.#steps.delete(job.id);
  }
}
