// Clocks, and small tools for waiting. Timers are imported, since a test runner's fake timers replace the global ones.
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { inCleanContext } from './async-context.ts';

/** Time as jobs see it. The test kit passes in one that it moves by hand. */
export interface Clock {
  now(): number;
  /** Calls back once, after `ms`. Returns a function that cancels it. */
  after(ms: number, callback: () => void): () => void;
}

/** Past this, `setTimeout` warns and fires at once. */
const MAX_TIMEOUT = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  after(ms, callback) {
    let timer: NodeJS.Timeout;
    const arm = (left: number): void => {
      timer = left > MAX_TIMEOUT ? setTimeout(arm, MAX_TIMEOUT, left - MAX_TIMEOUT) : setTimeout(callback, left);
    };
    arm(Math.max(ms, 0));
    return () => clearTimeout(timer);
  },
};

/** A monotonic clock, for our own deadlines: setting the system's time does not move it, and nor does the test kit. */
export const realTime: Clock = { ...systemClock, now: () => performance.now() };

/** One timer for the earliest of many deadlines, which is cheaper than a timer for each. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #at = Infinity;
  #cancel: (() => void) | undefined;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** Rings no later than `at`. It may ring early, so the owner checks what is due, and sets it again. */
  by(at: number): void {
    if (at >= this.#at) return;
    this.#cancel?.();
    this.#at = at;
    this.#cancel = this.#clock.after(at - this.#clock.now(), () => {
      this.#at = Infinity;
      inCleanContext(this.#ring);
    });
  }

  clear(): void {
    this.#cancel?.();
    this.#at = Infinity;
  }
}

/** Whether `work` settled within `ms` of real time. */
export function within(ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = systemClock.after(ms, () => resolve(false));
    const settled = (): void => {
      cancel();
      resolve(true);
    };
    work.then(settled, settled);
  });
}

/** A condition variable: `until` waits for a test to pass, and `changed` has every waiting test tried again. */
export class Condition {
  #waiting: Array<{ test: () => boolean; resolve: () => void }> = [];

  until(test: () => boolean): Promise<void> {
    return test() ? Promise.resolve() : new Promise((resolve) => this.#waiting.push({ test, resolve }));
  }

  changed(): void {
    if (this.#waiting.length === 0) return;
    for (const waiter of this.#waiting.splice(0)) {
      if (waiter.test()) waiter.resolve();
      else this.#waiting.push(waiter);
    }
  }
}

/**
 * Returns a function that has `work` run once at the end of this turn of the event loop, however often it is called.
 */
export function oncePerTurn(work: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    inCleanContext(work);
  };
  return () => {
    if (scheduled) return;
    scheduled = true;
    setImmediate(run);
  };
}
