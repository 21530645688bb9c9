// The runs that were cancelled or destroyed, and whose handlers go on. Storage keeps their `concurrency` permits for as
// long as the node lists them: until the handler stops, or its grace ends.
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { Run } from './run.ts';

const NONE: string[] = [];

export class StoppingRuns {
  /** With the function that cancels the timer of each one's grace. */
  readonly #runs = new Map<Run, () => void>();
  readonly #onRemoved: () => void;

  constructor(onRemoved: () => void) {
    this.#onRemoved = onRemoved;
  }

  get empty(): boolean {
    return this.#runs.size === 0;
  }

  idsIn(buffer: ShardBuffer): string[] {
    if (this.empty) return NONE;
    return [...this.#runs.keys()].filter((run) => run.buffer === buffer).map(({ job }) => job.id);
  }

  add(run: Run): void {
    const { clock, stopGrace } = run.services;
    if (!run.needsPermit || stopGrace === 0) return;
    const remove = (): void => this.#remove(run);
    this.#runs.set(run, clock.after(stopGrace, remove));
    run.onHandlerStopped = remove;
  }

  close(): void {
    for (const run of this.#runs.keys()) this.#remove(run);
  }

  #remove(run: Run): void {
    this.#runs.get(run)?.();
    run.onHandlerStopped = undefined;
    this.#runs.delete(run);
    run.buffer.requestExchange();
    this.#onRemoved();
  }
}
