import { setImmediate } from 'node:timers';
import {
  type Clock,
  Condition,
  encodeError,
  hasCode,
  type Logger,
  messageOf,
  type NodeProfile,
  oncePerTick,
  realTime,
} from '../../core/index.ts';
import type { Connection, NodeRequest, Reply, Request, Retention } from '../../storage/index.ts';
import type { AttemptReporter } from '../run/attempt-reporter.ts';
import { PipeliningEstimator } from './pipelining.ts';
import { type PendingWork, ShardBuffer } from './shard-buffer.ts';
import type { Run } from '../run/run.ts';
import type { Runner } from '../run/runner.ts';

const RETRY_AFTER = 1000;
/** A reply that took this long may tell of a lease that has since been lost. */
const STALE_AFTER = 500;

export interface ExchangerOptions {
  connection: Connection;
  clock: Clock;
  log: Logger;
  id: string;
  retention: Retention;
  reporter: AttemptReporter;
  /** History is written with every exchange, where that costs nothing, and not only with a heartbeat. */
  eagerHistory: boolean;
  /** Off for the test kit, where the order of events must not depend on real time. */
  mayOverlap: boolean;
  profile: () => NodeProfile;
  linked: () => string[];
  /** Tells distributors of a reply. It must have left when this returns, since a job may block or crash the process. */
  announce: (buffer: ShardBuffer, reply: Reply) => void;
}

/** The node's heart: once a tick, one exchange with each shard that has something to carry or to claim. */
export class Exchanger {
  readonly buffers: ShardBuffer[];
  readonly changed = new Condition();
  runner!: Runner;
  /** Set if the last join was refused: when the node that has our name was last heard. */
  nameTakenAt: number | undefined;
  /** What the last exchange failed with. */
  failure: Error | undefined;

  readonly #options: ExchangerOptions;
  readonly #kick = oncePerTick(() => this.#tick());
  readonly #overlap = new PipeliningEstimator();
  /** Runs that start in the next turn of the event loop, or before any that were claimed after them. */
  #secondHalf: Run[] = [];
  /** Slots that claims under way may fill. */
  #reserved = 0;
  #first = 0;
  #leaving = false;
  #closed = false;

  constructor(options: ExchangerOptions) {
    this.#options = options;
    this.buffers = options.connection.shards.map(
      (shard, index) => new ShardBuffer(index, shard, options.clock, this.#kick),
    );
  }

  /** Nothing is under way or gathered, and no free slot could be filled. */
  get idle(): boolean {
    return this.buffers.every(
      (buffer) => !buffer.busy && !buffer.loaded && !(buffer.mayHaveJobs && this.runner.free > 0),
    );
  }

  /** Tells every shard the node's profile, for the first time or because it changed. */
  join(): void {
    for (const buffer of this.buffers) {
      buffer.mustJoin = true;
      buffer.requestExchange();
    }
  }

  /** Renews the lease, looks for dead nodes, writes history, and makes up for any wake-up that was lost. */
  heartbeat(): void {
    this.#overlap.heartbeat();
    for (const buffer of this.buffers) {
      // Its exchange has outlasted a whole beat, as while its Cluster slot moves. The other shards may use its slots.
      if (buffer.busy && buffer.mustPatrol && this.buffers.length > 1) this.#reserve(buffer, 0);
      buffer.mustPatrol = true;
      buffer.requestExchange();
    }
  }

  /** Stores the last reports and leaves every shard. */
  async leave(): Promise<void> {
    await this.changed.until(() => this.idle);
    this.#leaving = true;
    this.heartbeat();
    await this.changed.until(() => this.idle);
  }

  close(): void {
    this.#closed = true;
    for (const buffer of this.buffers) buffer.close();
  }

  #tick(): void {
    if (this.#closed) return;
    const { buffers, runner } = this;
    // Each shard gets first pick in turn, and at most its share while others are hungry too.
    let mayHaveJobs = buffers.length === 1 ? 1 : buffers.filter((buffer) => buffer.mayHaveJobs).length;
    const first = this.#first;
    for (let n = 0; n < buffers.length; n++) {
      const buffer = buffers[(first + n) % buffers.length]!;
      if (buffer.busy) continue;
      const slots = buffer.mayHaveJobs
        ? Math.ceil(Math.max(runner.free - this.#reserved, 0) / Math.max(mayHaveJobs--, 1))
        : 0;
      if (slots > 0) this.#first = buffer.index + 1;
      if (slots > 0 || buffer.loaded) void this.#exchange(buffer, slots);
    }
    this.changed.changed();
  }

  async #exchange(buffer: ShardBuffer, slots: number): Promise<void> {
    const holding = buffer.mustReconcile ? buffer.holding : undefined;
    const load = buffer.take();
    const request = this.#request(buffer, load, slots, holding);
    buffer.busy = true;
    buffer.due = buffer.mustJoin = buffer.mustReconcile = buffer.mustPatrol = false;
    if (slots > 0) buffer.mayHaveJobs = false;
    this.#reserve(buffer, slots);
    const sentAt = realTime.now();
    let reply: Reply;
    let lapsed: boolean;
    try {
      reply = await buffer.shard.exchange(request);
    } catch (error) {
      // A join hides the loss of a lease, so only one that this exchange carried is made again.
      buffer.mustJoin ||= request.node!.join !== undefined;
      return this.#failed(buffer, load, error as Error);
    } finally {
      lapsed = buffer.reserved < slots;
      this.#reserve(buffer, 0);
    }
    buffer.busy = false;
    this.failure = undefined;
    if (this.#closed) return;
    if (request.node!.join) this.nameTakenAt = reply.nameTakenAt;
    if (request.node!.patrol || reply.claimed.length > 0) buffer.quiet = reply.quiet === true;
    if (slots > 0 && reply.claimed.length >= slots) buffer.mayHaveJobs = true;
    const surplus = lapsed ? reply.claimed.splice(Math.max(this.runner.free - this.#reserved, 0)) : undefined;
    const took = realTime.now() - sentAt;
    this.#overlap.noteExchange(took);
    const runs = this.#apply(buffer, load, reply);
    surplus?.toReversed().forEach(({ id }) => buffer.addReport({ id, type: 'release' }));
    this.#kick();
    if (runs.length === 0) this.runner.start(runs);
    else if (took > STALE_AFTER) void this.#startIfStillOurs(buffer, runs);
    // The next exchange would confirm to a rate limit that these jobs have begun, and only `more` rules that out.
    else if (!reply.more && this.#options.mayOverlap && this.#overlap.paysFor(runs.length))
      this.#startOverlapped(buffer, runs);
    else this.#start(runs);
  }

  #reserve(buffer: ShardBuffer, slots: number): void {
    this.#reserved += slots - buffer.reserved;
    buffer.reserved = slots;
  }

  #request(buffer: ShardBuffer, load: PendingWork, slots: number, holding: string[] | undefined): Request {
    const { id, retention, reporter, eagerHistory, profile, linked } = this.#options;
    const { free, running } = this.runner;
    const node: NodeRequest = { id, slots, free, running, holding, reports: load.reports };
    if (buffer.mustJoin && !this.#leaving) node.join = profile();
    if (buffer.unbegun > 0) node.unbegun = true;
    if (buffer.mustPatrol && !this.#leaving) node.patrol = true;
    if (buffer.mustPatrol || eagerHistory) node.tallies = reporter.takeTallies();
    if (this.#leaving) node.leave = true;
    const request: Request = { node, retention, linked: linked() };
    if (load.batches.length > 0) request.batches = load.batches.map(({ item }) => item);
    if (load.commands.length > 0) request.commands = load.commands.flatMap(({ item }) => item);
    if (load.acks.length > 0) request.acks = load.acks;
    return request;
  }

  /** Returns the runs of the jobs that were claimed, which have yet to start. */
  #apply(buffer: ShardBuffer, load: PendingWork, reply: Reply): Run[] {
    const { clock, log, announce } = this.#options;
    buffer.clockOffset = reply.now - clock.now();
    if (!this.#leaving && this.nameTakenAt === undefined) {
      if (reply.standing === 'lost') log.warn('this node was taken for dead and has lost its jobs; joining again');
      if (reply.standing === 'forgotten') log.warn('storage has lost its data; joining again');
      buffer.applyStanding(reply);
      if (reply.more) buffer.requestExchange();
    }
    buffer.wakeAt(reply.wakeAt);
    const runs = this.runner.admit(buffer, reply.claimed);

    load.batches.forEach(({ answer }, index) => answer(reply.receipts[index]!));
    let answered = 0;
    for (const { item, answer } of load.commands) answer(reply.answers.slice(answered, (answered += item.length)));
    announce(buffer, reply);
    for (const { resolve } of load.flushed) resolve();
    return runs;
  }

  #start(runs: Run[]): void {
    this.#startSecondHalf();
    const before = realTime.now();
    this.runner.start(runs);
    this.#overlap.noteStarts(runs.length, realTime.now() - before);
  }

  /** Gives storage work to do meanwhile: what has gathered already, or else the outcomes of the first half of the runs. */
  #startOverlapped(buffer: ShardBuffer, runs: Run[]): void {
    const isOnlyBatch = runs.length > 0.6 * (this.runner.running + this.runner.free);
    if (buffer.loaded) this.#tick();
    const later = isOnlyBatch && runs.length > 1 ? runs.splice(runs.length / 2) : [];
    this.#start(runs);
    if (later.length === 0) return;
    this.#secondHalf = later;
    setImmediate(() => this.#startSecondHalf());
  }

  #startSecondHalf(): void {
    if (this.#secondHalf.length > 0) this.#start(this.#secondHalf.splice(0));
  }

  /** The next exchange ends these runs if they are no longer ours. */
  async #startIfStillOurs(buffer: ShardBuffer, runs: Run[]): Promise<void> {
    buffer.unbegun++;
    await buffer.flushed();
    buffer.unbegun--;
    this.runner.start(runs);
  }

  /** Storage waits out an outage by itself, so this is a refusal or a fault. New jobs are refused; outcomes are kept. */
  #failed(buffer: ShardBuffer, load: PendingWork, error: Error): void {
    if (this.#closed || hasCode(error, 'STOPPED')) return;
    if (this.failure?.message !== error.message) this.#options.log.error(`storage failed: ${messageOf(error)}`);
    this.failure = error;
    for (const { answer } of load.batches) answer({ refused: encodeError(error) });
    buffer.putBack(load);
    this.changed.changed();
    setTimeout(() => {
      buffer.busy = false;
      buffer.mustReconcile = true;
      buffer.requestExchange();
    }, RETRY_AFTER).unref();
  }
}
