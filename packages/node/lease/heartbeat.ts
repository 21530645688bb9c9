// Keeps a node's lease on shared storage while its event loop is free, by forcing an exchange at each interval. While a
// job blocks the event loop, `lease-renewer.ts` takes over.
import type { Exchanger } from '../exchange/exchanger.ts';
import type { Runner } from '../run/runner.ts';

const BEATS_PER_LEASE = 4;
const MAX_INTERVAL = 500;
/** The interval while no node is running a job. A beat is four commands on Redis, and hosts bill by the command. */
const QUIET_INTERVAL = 1100;

/** How often a lease of this length is renewed. */
export function renewalInterval(lease: number): number {
  return Math.min(MAX_INTERVAL, lease / BEATS_PER_LEASE);
}

export class Heartbeat {
  readonly #exchanger: Exchanger;
  readonly #runner: Runner;
  readonly #interval: number;
  readonly #maySlowDown: boolean;
  #timer: NodeJS.Timeout | undefined;

  constructor(exchanger: Exchanger, runner: Runner, lease: number) {
    this.#exchanger = exchanger;
    this.#runner = runner;
    this.#interval = renewalInterval(lease);
    this.#maySlowDown = lease >= BEATS_PER_LEASE * QUIET_INTERVAL;
  }

  start(): void {
    this.#scheduleBeat();
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  /** Only the reply to the last beat says whether storage is quiet, so that is asked once the usual interval is up. */
  #scheduleBeat(): void {
    this.#timer = setTimeout(() => {
      const mayWait = this.#maySlowDown && this.#exchanger.quiet;
      if (mayWait) this.#timer = setTimeout(() => this.#beat(), QUIET_INTERVAL - this.#interval);
      else this.#beat();
    }, this.#interval);
  }

  #beat(): void {
    // Another node took our name while we were taken for dead. Keep asking, in case that node goes.
    if (this.#runner.accepting && this.#exchanger.nameTakenAt !== undefined) this.#exchanger.join();
    this.#exchanger.heartbeat();
    this.#scheduleBeat();
  }
}
