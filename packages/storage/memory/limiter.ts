// Concurrency and rate limits. A group's lane that meets one is parked, so claims do not look at it again.
import type { Limits } from '../../core/index.ts';
import { UNCONFIRMED_START } from '../rules.ts';
import type { Job } from './job.ts';
import type { Lane, Lanes } from './lanes.ts';
import type { Timers } from './timers.ts';

export type Block = { limit: 'concurrency'; key: string } | { limit: 'rate'; until: number };

/** A rate limit's starts, oldest first. Those before `head` have left the window. */
interface Window {
  starts: Array<{ at: number }>;
  head: number;
  /** Its length, as the latest start had it. */
  per: number;
}

const keyOf = (name: string, group: string | undefined): string => JSON.stringify([name, group]);

export class Limiter {
  readonly #lanes: Lanes;
  readonly #timers: Timers;
  /** By limit: how many jobs count against it, and the lanes that wait for it. */
  readonly #permits = new Map<string, { held: number; parked: Set<Lane> }>();
  readonly #windows = new Map<string, Window>();
  /** By node id: the starts that count against a rate limit, and that the node has yet to confirm. */
  readonly #unconfirmed = new Map<string, Array<{ at: number }>>();
  /** Whether a permit was given back in this exchange. */
  freed = false;

  constructor(lanes: Lanes, timers: Timers) {
    this.#lanes = lanes;
    this.#timers = timers;
  }

  /** The limit that stops a job from starting now, if any. */
  block(name: string, group: string | undefined, { concurrency, rate }: Limits, now: number): Block | undefined {
    const key = keyOf(name, group);
    if (concurrency !== undefined && (this.#permits.get(key)?.held ?? 0) >= concurrency)
      return { limit: 'concurrency', key };
    const window = rate && this.#windows.get(keyOf(rate.name, group));
    if (!window) return undefined;
    const { starts } = window;
    while (window.head < starts.length && starts[window.head]!.at + rate.per <= now) window.head++;
    if (starts.length - window.head < rate.max) return undefined;
    return { limit: 'rate', until: Math.min(starts.at(-rate.max)!.at, now) + rate.per };
  }

  park(lane: Lane, block: Block): void {
    this.#lanes.park(lane);
    if (block.limit === 'concurrency') this.#permits.get(block.key)!.parked.add(lane);
    else if (block.until < Infinity) this.#timers.add(block.until, () => this.#lanes.unpark(lane));
  }

  /** Counts a job that starts against its limits. */
  take(job: Job, { concurrency, rate }: Limits, nodeId: string, now: number): void {
    const { group } = job.spec;
    if (concurrency !== undefined) {
      this.takePermit(job);
      if (concurrency === 1 && group !== undefined) job.status.ordered = true;
    }
    if (!rate) return;
    const start = { at: now + UNCONFIRMED_START };
    const window = this.#window(keyOf(rate.name, group), rate.per, now);
    if (window.head > rate.max) {
      window.starts.splice(0, window.head);
      window.head = 0;
    }
    window.per = rate.per;
    window.starts.push(start);
    const unconfirmed = this.#unconfirmed.get(nodeId);
    if (unconfirmed) unconfirmed.push(start);
    else this.#unconfirmed.set(nodeId, [start]);
  }

  takePermit({ spec, status }: Job): void {
    status.permit = keyOf(spec.name, spec.group);
    this.hold(status.permit);
  }

  hold(key: string): void {
    const permits = this.#permits.get(key);
    if (permits) permits.held++;
    else this.#permits.set(key, { held: 1, parked: new Set() });
  }

  /** Gives back the job's permit, if it has one. */
  release({ status }: Job): void {
    if (status.permit === undefined) return;
    this.free(status.permit);
    status.permit = status.ordered = undefined;
  }

  free(key: string): void {
    const permits = this.#permits.get(key)!;
    permits.held--;
    if (permits.held === 0) this.#permits.delete(key);
    for (const lane of permits.parked) this.#lanes.unpark(lane);
    permits.parked.clear();
    this.freed = true;
  }

  /** The node has begun the jobs that it last claimed, so they began no later than now. */
  confirm(nodeId: string, now: number): void {
    for (const start of this.#unconfirmed.get(nodeId) ?? []) start.at = now;
    this.#unconfirmed.delete(nodeId);
  }

  /** The node has yet to begin them, so their places in the window must not lapse. */
  postpone(nodeId: string, now: number): void {
    for (const start of this.#unconfirmed.get(nodeId) ?? []) start.at = now + UNCONFIRMED_START;
  }

  awaitsConfirmation(nodeId: string): boolean {
    return this.#unconfirmed.has(nodeId);
  }

  #window(key: string, per: number, now: number): Window {
    const known = this.#windows.get(key);
    if (known) return known;
    const window: Window = { starts: [], head: 0, per };
    const dropOnceEmpty = (at: number): void => {
      this.#timers.add(at, () => {
        const emptyAt = (window.starts.at(-1)?.at ?? 0) + window.per;
        if (emptyAt > at) dropOnceEmpty(emptyAt);
        else this.#windows.delete(key);
      });
    };
    dropOnceEmpty(now + per + UNCONFIRMED_START);
    this.#windows.set(key, window);
    return window;
  }
}
