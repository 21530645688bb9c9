// Whether a node should run some jobs while storage works on its next exchange.
//
// A node whose jobs end at once takes turns with its storage: one waits while the other works. With its slots split in
// two batches, both work at once, but there are twice as many exchanges. That pays when a batch keeps the node busy for
// longer than an exchange takes at best: with storage nearby, and not across a slow network.

/** One more exchange costs the node and its storage about this many milliseconds together, however near they are. */
const MIN_LATENCY = 0.5;
/** The best exchange is forgotten at this rate each heartbeat, in case storage has moved further away. */
const FORGETTING = 1.02;

export class PipeliningEstimator {
  #bestLatency = Infinity;
  #msPerJob = 0;

  noteExchange(ms: number): void {
    this.#bestLatency = Math.min(this.#bestLatency, Math.max(ms, MIN_LATENCY));
  }

  /** `ms` is how long it took to call the handlers of that many jobs. */
  noteStarts(jobs: number, ms: number): void {
    // Ending a job, and carrying it to and from storage, take about twice as long again.
    const msPerJob = (3 * ms) / jobs;
    this.#msPerJob += (msPerJob - this.#msPerJob) / 8;
  }

  heartbeat(): void {
    this.#bestLatency *= FORGETTING;
  }

  paysFor(jobs: number): boolean {
    return jobs * this.#msPerJob > this.#bestLatency;
  }
}
