import { now } from '../harness/statistics.mjs';

const STALL = 30_000;

/** Which jobs have run, at one bit a job, so that counting adds little to the memory that we measure. */
export class Tally {
  #seen = new Uint8Array(2 ** 20);
  #count = 0;
  #repeats = 0;
  #first = Number.NaN;
  #last = Number.NaN;
  /** @type {{ count: number, resolve: () => void } | undefined} */
  #waiter;

  /** @param {number} index */
  record(index) {
    const [byte, bit] = [index >> 3, 1 << (index & 7)];
    if (byte >= this.#seen.length) this.#grow(byte * 2);
    if (this.#seen[byte] & bit) {
      this.#repeats++;
      return;
    }
    this.#seen[byte] |= bit;
    if (++this.#count === 1) this.#first = now();
    if (this.#count === this.#waiter?.count) {
      this.#last = now();
      this.#waiter.resolve();
    }
  }

  /**
   * Resolves once `count` jobs have run, and rejects if jobs stop coming. Call it before the last one runs.
   * @param {number} count
   */
  async reached(count) {
    /** @type {NodeJS.Timeout | undefined} */
    let watchdog;
    if (this.#count < count) {
      await new Promise((resolve, reject) => {
        this.#waiter = { count, resolve: () => resolve(undefined) };
        let before = this.#count;
        watchdog = setInterval(() => {
          if (this.#count === before) reject(new Error(`only ${before} of ${count} jobs ran`));
          before = this.#count;
        }, STALL);
      }).finally(() => clearInterval(watchdog));
    }
    return { first: this.#first, last: this.#last };
  }

  /**
   * Returns how many jobs ran. With a count, they must be exactly the jobs numbered below it.
   * @param {number} [count]
   */
  verify(count) {
    if (this.#repeats > 0) throw new Error(`${this.#repeats} jobs ran more than once`);
    if (count === undefined) return this.#count;
    if (this.#count !== count) throw new Error(`${this.#count} jobs ran, and ${count} were sent`);
    for (let index = 0; index < count; index++) {
      if (!(this.#seen[index >> 3] & (1 << (index & 7)))) throw new Error(`job ${index} never ran`);
    }
    return count;
  }

  /** @param {number} length */
  #grow(length) {
    const seen = new Uint8Array(length);
    seen.set(this.#seen);
    this.#seen = seen;
  }
}
