import type { Clock } from '../../core/index.ts';

interface Timer {
  at: number;
  callback(): void;
}

/** A clock that moves only when told to. Jobs' timers are in storage, so it holds just a few for each node. */
export class FakeClock implements Clock {
  readonly #timers = new Set<Timer>();
  #now: number;

  constructor(now: number) {
    this.#now = now;
  }

  now(): number {
    return this.#now;
  }

  after(ms: number, callback: () => void): () => void {
    const timer = { at: this.#now + Math.max(ms, 0), callback };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  /** Jumps to the next timers and fires them. With none up to `limit`, it jumps there and returns false. */
  step(limit: number): boolean {
    const timers = [...this.#timers];
    const next = Math.min(...timers.map(({ at }) => at));
    this.#now = Math.max(this.#now, Math.min(next, limit));
    if (next > limit) return false;
    for (const timer of timers) {
      // One callback may cancel a timer that is due at the same moment.
      if (timer.at !== next || !this.#timers.has(timer)) continue;
      this.#timers.delete(timer);
      timer.callback();
    }
    return true;
  }
}
