// The node's main loop. Once in a turn of the event loop, it makes one exchange with each shard that needs one. An
// exchange is one atomic call to storage: it stores new jobs and reports, claims jobs for the free slots, and renews
// the node's lease. The reply's receipts and notices go to the `Links`, and its claimed jobs to the `Runner`.
import { setImmediate } from 'node:timers';
import {
  Condition,
  decodeError,
  encodeError,
  type FinalState,
  hasCode,
  JobReactorError,
  type Logger,
  messageOf,
  type NodeProfile,
  oncePerTurn,
  realTime,
} from '../../core/index.ts';
import type { NodeRequest, Reply, Request, Retention } from '../../storage/index.ts';
import type { Links } from '../links/links.ts';
import type { AttemptReporter } from '../run/attempt-reporter.ts';
import type { Run } from '../run/run.ts';
import { leaseLostError, type Runner } from '../run/runner.ts';
import type { StorageFailures } from '../run/storage-failures.ts';
import type { PendingWork } from './pending-work.ts';
import { PipeliningEstimator } from './pipelining.ts';
import type { ShardBuffer } from './shard-buffer.ts';

/** The node may have lost its lease since storage wrote a reply that took this many milliseconds to be read. */
const STALE_AFTER = 500;
/** A claim that fills more than this share of the slots leaves too few other jobs to keep storage busy meanwhile. */
const LARGE_CLAIM = 0.6;

export interface ExchangerOptions {
  nodeId: string;
  log: Logger;
  buffers: ShardBuffer[];
  runner: Runner;
  links: Links;
  reporter: AttemptReporter;
  profile: () => NodeProfile;
  retention: Retention;
  /** The states whose retention the settings give. */
  chosenRetention: FinalState[];
  failures: StorageFailures;
  /** Send history with every exchange, and not only with heartbeats. For a node that has no heartbeat. */
  eagerHistory: boolean;
  /** False for the test kit, where the order of events must not depend on real time. */
  mayPipeline: boolean;
}

export class Exchanger {
  /** Looks at every buffer at the end of this turn of the event loop, however often it is called. */
  readonly scheduleTick = oncePerTurn(() => this.#tick());

  readonly #options: ExchangerOptions;
  readonly #changed = new Condition();
  readonly #pipelining = new PipeliningEstimator();
  /** The second half of a pipelined claim. It starts in the next turn of the event loop, or before any later claim. */
  #secondHalf: Run[] = [];
  /** The shard that has first pick of the free slots in the next tick. */
  #firstShard = 0;
  #failure: Error | undefined;
  #leaving = false;
  #closed = false;

  constructor(options: ExchangerOptions) {
    this.#options = options;
  }

  /** No exchange is under way or due, and no free slot could be filled. */
  get idle(): boolean {
    const { buffers, runner } = this.#options;
    return buffers.every(
      ({ busy, hasWork, mayHaveJobs }) => !busy && !hasWork && !(mayHaveJobs && runner.freeSlots > 0),
    );
  }

  /** No node is running a job, as far as this one knows. */
  get quiet(): boolean {
    return this.#options.buffers.every(({ quiet }) => quiet);
  }

  /** Set if any shard refused the last join because another node has our name: when that node was last heard from. */
  get nameTakenAt(): number | undefined {
    const times = this.#options.buffers.flatMap(({ nameTakenAt }) => nameTakenAt ?? []);
    return times.length > 0 ? Math.max(...times) : undefined;
  }

  /** The error of the last exchange, if it failed. */
  get failure(): Error | undefined {
    return this.#failure;
  }

  /** Resolves once `test` passes. It is tried now, after each tick, and after each failure. */
  until(test: () => boolean): Promise<void> {
    return this.#changed.until(test);
  }

  /** Tells every shard the node's profile, for the first time or because it has changed. */
  join(): void {
    for (const buffer of this.#options.buffers) buffer.requestJoin();
  }

  /** Renews the lease, looks for dead nodes, writes history, and makes up for any wake-up that was lost. */
  heartbeat(): void {
    const { buffers } = this.#options;
    this.#pipelining.recordHeartbeat();
    for (const buffer of buffers) {
      // One shard may stall, as while a Redis Cluster moves it. It must not keep the others from the node's slots.
      if (buffer.hasMissedHeartbeat && buffers.length > 1) buffer.cancelReservation();
      buffer.requestPatrol();
    }
  }

  /** Stores the last reports, then takes the node off every shard's list. */
  async leave(): Promise<void> {
    await this.until(() => this.idle);
    this.#leaving = true;
    this.heartbeat();
    await this.until(() => this.idle);
  }

  close(): void {
    this.#closed = true;
    for (const buffer of this.#options.buffers) buffer.close();
  }

  /** Begins the exchanges that are due. Shards that may have jobs share the free slots, picking first in turn. */
  #tick(): void {
    if (this.#closed) return;
    const { buffers } = this.#options;
    let slotsLeft = this.#unreservedSlots();
    let claimantsLeft = 0;
    for (const buffer of buffers) if (buffer.mayHaveJobs) claimantsLeft++;

    const first = this.#firstShard;
    for (let offset = 0; offset < buffers.length; offset++) {
      const buffer = buffers[(first + offset) % buffers.length]!;
      if (buffer.busy) continue;
      let slots = 0;
      if (buffer.mayHaveJobs) {
        slots = Math.ceil(slotsLeft / Math.max(claimantsLeft, 1));
        slotsLeft -= slots;
        claimantsLeft--;
      }
      if (slots > 0) this.#firstShard = buffer.index + 1;
      if (slots > 0 || buffer.hasWork) void this.#exchange(buffer, slots);
    }
    this.#changed.changed();
  }

  /** The free slots that no exchange under way may fill. */
  #unreservedSlots(): number {
    let slots = this.#options.runner.freeSlots;
    for (const buffer of this.#options.buffers) slots -= buffer.reservedSlots;
    return Math.max(slots, 0);
  }

  async #exchange(buffer: ShardBuffer, slots: number): Promise<void> {
    const { runner, links } = this.#options;
    const ownedIds = buffer.mustReconcile ? runner.ownedIds(buffer) : undefined;
    const work = buffer.beginExchange(slots);
    const request = this.#requestFor(buffer, work, slots, ownedIds);
    const sentAt = realTime.now();
    let reply: Reply;
    try {
      reply = await buffer.shard.exchange(request);
    } catch (error) {
      this.#options.reporter.putBack(request.node.tallies);
      return this.#handleFailure(buffer, work, error as Error);
    }
    const latency = realTime.now() - sentAt;
    const lostReservation = buffer.reservedSlots < slots || request.node.worstPriority !== undefined;
    buffer.exchangeSucceeded(request.node, reply);
    this.#failure = undefined;
    if (this.#closed) return;
    this.#pipelining.recordExchange(latency);

    // If other shards or suspects have taken its slots meanwhile, the claim may hold more jobs than there is room for.
    const surplus = lostReservation ? reply.claimed.splice(this.#unreservedSlots()) : undefined;
    if (!this.#leaving && buffer.nameTakenAt === undefined) this.#applyStanding(buffer, work, reply);
    if (reply.wakeAt !== undefined) buffer.requestExchangeAt(reply.wakeAt);
    const runs = runner.admit(buffer, reply.claimed);
    if (reply.messaged) runner.messaged(buffer, reply.messaged);
    // Last first, since each goes back to the front of its queue.
    if (surplus) for (const { id } of surplus.toReversed()) buffer.addReport({ id, type: 'release' });

    // Distributors hear before any job starts, because a job may block or crash the process.
    answerWaiters(work, reply);
    links.publish(buffer.index, reply.notices);
    this.scheduleTick();
    if (reply.failures) this.#options.failures.announce(buffer, reply.failures);
    this.#startClaim(buffer, runs, reply, latency);
  }

  #requestFor(
    buffer: ShardBuffer,
    work: PendingWork,
    slots: number,
    ownedIds: string[] | undefined,
  ): Request & { node: NodeRequest } {
    const { nodeId, runner, links, reporter, profile, retention, chosenRetention, eagerHistory } = this.#options;
    const { running, worstPriority } = runner;
    // Jobs that prefer this node must not wait for slots that are only for urgent ones.
    const free = worstPriority === undefined ? runner.freeSlots : 0;
    const node: NodeRequest = { id: nodeId, slots, free, running, holding: ownedIds, reports: work.reports };
    const stopping = runner.stoppingIds(buffer);
    if (work.join && !this.#leaving) {
      node.join = profile();
      node.isUpdate = buffer.isMember || undefined;
      node.chosenRetention = chosenRetention;
    }
    if (node.join || stopping.length > 0) node.stopping = stopping;
    if (worstPriority !== undefined) node.worstPriority = worstPriority;
    if (buffer.isVerifyingClaim || runner.hasUnbegun) node.unbegun = true;
    if (work.patrol && !this.#leaving) node.patrol = true;
    if (work.patrol || eagerHistory) node.tallies = reporter.takeTallies();
    if (this.#leaving) node.leave = true;

    const request: Request & { node: NodeRequest } = { node, retention, linked: links.reachableIds };
    if (work.batches.length > 0) request.batches = work.batches.map(({ batch }) => batch);
    if (work.commands.length > 0) request.commands = work.commands.flatMap(({ commands }) => commands);
    if (work.acks.length > 0) request.acks = work.acks;
    return request;
  }

  /** Acts on what storage says of this node: the jobs that were taken from it, and whether it is still a member. */
  #applyStanding(buffer: ShardBuffer, work: PendingWork, { standing, revoked, failures, more }: Reply): void {
    const { runner, log } = this.#options;
    if (standing === 'lost') log.warn('this node was taken for dead and has lost its jobs; joining again');
    if (standing === 'forgotten') log.warn('storage has lost its data; joining again');
    for (const id of revoked) runner.revoke(buffer, id, whyRevoked(id, failures), work.reports);
    if (standing === 'lost') runner.revokeAll(buffer, leaseLostError(), work.reports);
    if (standing === 'lost' || standing === 'forgotten') buffer.requestJoin();
    if (standing !== undefined) buffer.requestReconcile();
    if (more) buffer.requestExchange();
  }

  /** Storage waits out an outage by itself, so this is a refusal or a fault. New jobs are refused; reports are kept. */
  #handleFailure(buffer: ShardBuffer, work: PendingWork, error: Error): void {
    if (this.#closed || hasCode(error, 'STOPPED')) return buffer.cancelReservation();
    if (this.#failure?.message !== error.message) this.#options.log.error(`storage failed: ${messageOf(error)}`);
    this.#failure = error;
    for (const { onReceipt } of work.batches) onReceipt({ refused: encodeError(error) });
    buffer.exchangeFailed(work);
    this.#changed.changed();
  }

  /** Starts the runs of one claim: at once as a rule, later if the reply is stale, or in halves if pipelining pays. */
  #startClaim(buffer: ShardBuffer, runs: Run[], reply: Reply, latency: number): void {
    const { runner, mayPipeline } = this.#options;
    // With no runs, the claim may still have brought a crash suspect, which `start` sees to.
    if (runs.length === 0) return runner.start(runs);
    if (latency > STALE_AFTER) return void buffer.verifyClaim().then(() => runner.start(runs));
    // Pipelining makes the next exchange before some jobs have started, and a rate limit takes that exchange as proof
    // that they have. Storage sets `more` when it wants that proof.
    if (mayPipeline && !reply.more && this.#pipelining.paysFor(runs.length)) this.#startPipelined(buffer, runs);
    else this.#startRuns(runs);
  }

  /** Gives storage work while the jobs run: what has gathered already, and the reports of the claim's first half. */
  #startPipelined(buffer: ShardBuffer, runs: Run[]): void {
    const { running, freeSlots } = this.#options.runner;
    const isWorthHalving = runs.length > 1 && runs.length > LARGE_CLAIM * (running + freeSlots);
    if (buffer.hasWork) this.#tick();
    if (!isWorthHalving) return this.#startRuns(runs);
    const secondHalf = runs.splice(runs.length / 2);
    this.#startRuns(runs);
    this.#secondHalf = secondHalf;
    setImmediate(() => this.#startSecondHalf());
  }

  #startRuns(runs: Run[]): void {
    this.#startSecondHalf();
    const before = realTime.now();
    this.#options.runner.start(runs);
    this.#pipelining.recordStarts(runs.length, realTime.now() - before);
  }

  #startSecondHalf(): void {
    if (this.#secondHalf.length > 0) this.#startRuns(this.#secondHalf.splice(0));
  }
}

/** Storage takes a job away if it is cancelled, or if one of its reports can never be stored. */
function whyRevoked(id: string, failures: Reply['failures']): Error {
  const failure = failures?.find((each) => each.id === id);
  return failure ? decodeError(failure.error) : new JobReactorError('JOB_CANCELLED', 'the job was cancelled', { id });
}

/** Gives each part of the reply to whoever added the work that it answers. */
function answerWaiters(work: PendingWork, reply: Reply): void {
  work.batches.forEach(({ onReceipt }, index) => onReceipt(reply.receipts[index]!));
  let answered = 0;
  for (const { commands, onAnswers } of work.commands) {
    onAnswers(reply.answers.slice(answered, answered + commands.length));
    answered += commands.length;
  }
  for (const { resolve } of work.flushWaiters) resolve();
}
