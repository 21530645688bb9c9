// Finds the job that crashes nodes. A suspect is a job that was running in several crashes. The `Runner` gives suspects
// to this queue, which runs them one at a time on a node that takes nothing else, so that one more crash has one cause.
import { Alarm, type Clock, SUSPECT_CRASHES } from '../../core/index.ts';
import type { ClaimedJob } from '../../storage/index.ts';
import type { Run } from './run.ts';

/** How long a suspect waits for the node's other jobs to end, before it runs beside those that are left. */
const MAX_WAIT = 10_000;

/** A job that storage has already failed for its crashes is no suspect, since its handler will not be called. */
export function isSuspect({ status }: ClaimedJob): boolean {
  return (status?.crashes ?? 0) >= SUSPECT_CRASHES && status?.doomed === undefined;
}

interface Slots {
  /** How many are taken, by waiting suspects too. */
  readonly running: number;
  start(runs: Run[]): void;
}

export class SuspectQueue {
  readonly #clock: Clock;
  readonly #slots: Slots;
  readonly #waitedTooLong: Alarm;
  #waiting: Run[] = [];
  #current: Run | undefined;

  constructor(clock: Clock, slots: Slots) {
    this.#clock = clock;
    this.#slots = slots;
    this.#waitedTooLong = new Alarm(clock, () => this.#startNext({ besideOthers: true }));
  }

  /** No suspect is running or waiting. */
  get empty(): boolean {
    return this.#current === undefined && this.#waiting.length === 0;
  }

  add(run: Run): void {
    this.#waiting.push(run);
  }

  /** Call this for every run that ends. Returns whether it was the suspect whose turn it was. */
  runEnded(run: Run): boolean {
    const wasCurrent = run === this.#current;
    if (wasCurrent) this.#current = undefined;
    this.startNextIfAlone();
    return wasCurrent;
  }

  startNextIfAlone(): void {
    if (this.#waiting.length > 0) this.#startNext({ besideOthers: false });
  }

  /** Hands back the suspects that have not had their turn. */
  releaseWaiting(): void {
    for (const run of this.#waiting.splice(0)) run.release();
  }

  close(): void {
    this.#waitedTooLong.clear();
  }

  #startNext({ besideOthers }: { besideOthers: boolean }): void {
    this.#waiting = this.#waiting.filter((run) => !run.ended);
    if (this.#current || this.#waiting.length === 0) return;
    const areOthersRunning = this.#slots.running > this.#waiting.length;
    if (areOthersRunning && !besideOthers) return this.#waitedTooLong.by(this.#clock.now() + MAX_WAIT);
    this.#waitedTooLong.clear();
    const run = this.#waiting.shift()!;
    this.#current = run;
    // Storage must know which job to blame before that job gets its chance to end this process.
    run.report({ id: run.job.id, type: 'solo' });
    void run.buffer.flushed().then(() => this.#slots.start([run]));
  }
}
