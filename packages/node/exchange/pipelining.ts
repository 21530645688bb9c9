// Estimates whether a node should run some jobs while storage works on its next exchange. The `Exchanger` asks it.
//
// A node whose jobs end at once takes turns with its storage: one waits while the other works. If the node starts each
// claim in two halves, both work at once, but there are twice as many exchanges. That pays when a claim keeps the node
// busy for longer than an exchange takes at best: with storage nearby, and not across a slow network.

/** One more exchange costs the node and its storage about this many milliseconds together, however near they are. */
const MIN_LATENCY = 0.5;
/** Each heartbeat multiplies the best latency by this, in case storage has moved further away. */
const LATENCY_DRIFT = 1.02;
/** Ending a job, and carrying it to and from storage, take about twice as long again as calling its handler. */
const JOB_COST_PER_START = 3;
/** The weight of the newest sample in the moving average. */
const SMOOTHING = 1 / 8;

export class PipeliningEstimator {
  #bestLatency = Infinity;
  #msPerJob = 0;

  recordExchange(ms: number): void {
    this.#bestLatency = Math.min(this.#bestLatency, Math.max(ms, MIN_LATENCY));
  }

  /** `ms` is how long it took to call the handlers of that many jobs. */
  recordStarts(jobs: number, ms: number): void {
    const msPerJob = (JOB_COST_PER_START * ms) / jobs;
    this.#msPerJob += (msPerJob - this.#msPerJob) * SMOOTHING;
  }

  recordHeartbeat(): void {
    this.#bestLatency *= LATENCY_DRIFT;
  }

  paysFor(jobs: number): boolean {
    return jobs * this.#msPerJob > this.#bestLatency;
  }
}
