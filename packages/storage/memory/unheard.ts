// Failures that storage decides on, such as an expiry. No node was running the job, so each waits here until a node
// that defines the job takes it, and runs its hook, its event and its metric.
import type { NodeCapabilities, ErrorText } from '../../core/index.ts';
import type { StorageFailure } from '../contract.ts';
import { JOBS_PER_EXCHANGE, MAX_UNHEARD, PAGE_BYTES, UNHEARD_LIFE } from '../rules.ts';
import type { Job } from './job.ts';

export type FailedJob = Pick<Job, 'id' | 'spec' | 'args' | 'enqueuedAt' | 'status'>;

export class UnheardFailures {
  readonly #byName = new Map<string, { failures: StorageFailure[]; lastAt: number }>();

  add({ id, spec, args, enqueuedAt, status }: FailedJob, error: ErrorText, now: number): void {
    const failures = this.#byName.get(spec.name)?.failures ?? [];
    failures.push({ id, spec, args, enqueuedAt, error, failures: status.failures });
    if (failures.length > 1.1 * MAX_UNHEARD) failures.splice(0, failures.length - MAX_UNHEARD);
    this.#byName.set(spec.name, { failures, lastAt: now });
  }

  get isEmpty(): boolean {
    return this.#byName.size === 0;
  }

  hasFor(capabilities: NodeCapabilities): boolean {
    for (const name of this.#byName.keys()) if (capabilities.defines(name)) return true;
    return false;
  }

  /** Takes a page of the failures of the jobs that a node defines. */
  take(capabilities: NodeCapabilities): StorageFailure[] {
    const page: StorageFailure[] = [];
    let bytes = 0;
    for (const [name, { failures }] of this.#byName) {
      if (!capabilities.defines(name)) continue;
      let count = 0;
      for (; count < failures.length && page.length + count < JOBS_PER_EXCHANGE && bytes < PAGE_BYTES; count++)
        bytes += failures[count]!.args.length;
      page.push(...failures.splice(0, count));
      if (failures.length === 0) this.#byName.delete(name);
    }
    return page;
  }

  expire(now: number): void {
    for (const [name, { lastAt }] of this.#byName) if (now - lastAt > UNHEARD_LIFE) this.#byName.delete(name);
  }
}
