// Gathers all that a node has for one shard of its storage until the next exchange, and knows whether one is due.
// Links add new jobs, runs add reports, and the `Exchanger` takes them. A shard has one exchange under way at a time:
//
//   idle ──beginExchange()──▶ exchanging ──exchangeSucceeded()──▶ idle
//                                 └──exchangeFailed()──▶ backingOff ──1 s──▶ idle
import { Alarm, type BatchReceipt, type Clock } from '../../core/index.ts';
import type { Batch, Command, NodeRequest, Reply, Report, Shard } from '../../storage/index.ts';
import { needsExchange, noWork, type PendingWork, putBack, takeExcess } from './pending-work.ts';

const RETRY_AFTER = 1000;

export class ShardBuffer {
  readonly index: number;
  readonly shard: Shard;

  readonly #clock: Clock;
  readonly #scheduleTick: () => void;
  /** Rings when one of the shard's timers is due, or a rate limit has room again. */
  readonly #alarm: Alarm;
  #phase: 'idle' | 'exchanging' | 'backingOff' = 'idle';
  #pending: PendingWork = { ...noWork(), forced: true, join: true };
  #mayHaveJobs = true;
  #reservedSlots = 0;
  #claimsBeingVerified = 0;
  #exchangeCount = 0;
  #clockOffset = 0;
  #quiet = false;
  #isMember = false;
  #nameTakenAt: number | undefined;
  readonly #overruled = new Map<string, Error>();

  /** `scheduleTick` has the `Exchanger` look at this buffer at the end of this turn of the event loop. */
  constructor(index: number, shard: Shard, clock: Clock, scheduleTick: () => void) {
    this.index = index;
    this.shard = shard;
    this.#clock = clock;
    this.#scheduleTick = scheduleTick;
    this.#alarm = new Alarm(clock, () => this.requestExchange());
  }

  // Its state.

  /** No exchange can begin: one is under way, or has just failed. */
  get busy(): boolean {
    return this.#phase !== 'idle';
  }

  /** A heartbeat has come while the buffer was busy, and is still waiting. */
  get hasMissedHeartbeat(): boolean {
    return this.busy && this.#pending.patrol;
  }

  /** An exchange is due, whether or not the node has a free slot. */
  get hasWork(): boolean {
    return needsExchange(this.#pending);
  }

  /** A claim may find jobs. False once a claim has come back short, until something happens that could add some. */
  get mayHaveJobs(): boolean {
    return this.#mayHaveJobs;
  }

  get mustReconcile(): boolean {
    return this.#pending.reconcile;
  }

  /** The slots that are kept free for what the exchange under way may claim. */
  get reservedSlots(): number {
    return this.#reservedSlots;
  }

  /** Some claimed jobs are waiting in `verifyClaim`, and so have not started. */
  get isVerifyingClaim(): boolean {
    return this.#claimsBeingVerified > 0;
  }

  /** How many exchanges have begun. */
  get exchangeCount(): number {
    return this.#exchangeCount;
  }

  /** Storage's clock minus the node's, as of the last reply. */
  get clockOffset(): number {
    return this.#clockOffset;
  }

  /** At the last heartbeat no node was running a job of this shard, and this node has claimed none since. */
  get quiet(): boolean {
    return this.#quiet;
  }

  /** The node has joined this shard, and has not been told since that its lease is gone. */
  get isMember(): boolean {
    return this.#isMember;
  }

  /** Set if this shard refused the last join because another node has our name: when it last heard from that node. */
  get nameTakenAt(): number | undefined {
    return this.#nameTakenAt;
  }

  /** Why storage ignored the job's last report, if it did. Ask as soon as that report's `flushed()` resolves. */
  overruledBy(id: string): Error | undefined {
    return this.#overruled.size === 0 ? undefined : this.#overruled.get(id);
  }

  markOverruled(id: string, reason: Error): void {
    this.#overruled.set(id, reason);
    void this.flushed().then(() => this.#overruled.delete(id));
  }

  /** The ids of the jobs whose reports have yet to be sent. */
  reportedIds(): string[] {
    return this.#pending.reports.map(({ id }) => id);
  }

  // What the next exchange carries. Nothing is sent before the end of this turn of the event loop.

  addBatch(batch: Batch, onReceipt: (receipt: BatchReceipt) => void): void {
    this.#pending.batches.push({ batch, onReceipt });
    this.requestClaim();
  }

  addReport(report: Report): void {
    this.#pending.reports.push(report);
    this.requestClaim();
  }

  /** Resolves with storage's answer to each command. */
  addCommands(commands: Command[]): Promise<boolean[]> {
    this.requestClaim();
    return new Promise((onAnswers) => this.#pending.commands.push({ commands, onAnswers }));
  }

  addAck(distributorId: string, stamps: number[]): void {
    this.#pending.acks.push({ to: distributorId, stamps });
    this.#scheduleTick();
  }

  /** Returns them. */
  discardReportsOf(id: string): Report[] {
    const { reports } = this.#pending;
    this.#pending.reports = reports.filter((report) => report.id !== id);
    return reports.filter((report) => report.id === id);
  }

  /** Resolves after an exchange that begins later than this call, once storage has every report added so far. */
  flushed(): Promise<void> {
    this.#scheduleTick();
    const { flushWaiters, reports } = this.#pending;
    return new Promise((resolve) => flushWaiters.push({ reportsBefore: reports.length, resolve }));
  }

  /** Waits for one more exchange, whose reply revokes any claimed job that is no longer this node's. */
  async verifyClaim(): Promise<void> {
    this.#claimsBeingVerified++;
    await this.flushed();
    this.#claimsBeingVerified--;
  }

  // Reasons to make an exchange.

  /** The shard may have jobs, so claim as soon as a slot is free. */
  requestClaim(): void {
    this.#mayHaveJobs = true;
    this.#scheduleTick();
  }

  /** Forces an exchange even with nothing to carry and no free slot. Its reply may revoke jobs that are running. */
  requestExchange(): void {
    this.#pending.forced = true;
    this.requestClaim();
  }

  /** `time` is by storage's clock. */
  requestExchangeAt(time: number): void {
    this.#alarm.by(time - this.#clockOffset);
  }

  requestJoin(): void {
    this.#pending.join = true;
    this.requestExchange();
  }

  requestReconcile(): void {
    this.#pending.reconcile = true;
    this.requestExchange();
  }

  requestPatrol(): void {
    this.#pending.patrol = true;
    this.requestExchange();
  }

  // The course of an exchange. Only the `Exchanger` calls these.

  /** Returns what the exchange carries, and reserves the `slots` that it claims for. What does not fit stays here. */
  beginExchange(slots: number): PendingWork {
    const work = this.#pending;
    this.#phase = 'exchanging';
    this.#exchangeCount++;
    this.#reservedSlots = slots;
    if (slots > 0) this.#mayHaveJobs = false;
    // Reports and batches take turns to go first, so that a stream of large ones cannot shut out the other kind.
    this.#pending = takeExcess(work, this.#exchangeCount % 2 === 0);
    // What stays behind may bring jobs that this exchange's claim cannot see.
    if (this.#pending.batches.length + this.#pending.reports.length > 0) this.#mayHaveJobs = true;
    return work;
  }

  /** Lets other shards fill the slots that the exchange under way had reserved. */
  cancelReservation(): void {
    this.#reservedSlots = 0;
  }

  exchangeSucceeded({ slots, patrol, join }: NodeRequest, reply: Reply): void {
    if (join) {
      this.#nameTakenAt = reply.nameTakenAt;
      this.#isMember = reply.nameTakenAt === undefined;
    }
    if (reply.standing === 'lost' || reply.standing === 'forgotten') this.#isMember = false;
    this.#phase = 'idle';
    this.#reservedSlots = 0;
    this.#clockOffset = reply.now - this.#clock.now();
    if (patrol || reply.claimed.length > 0) this.#quiet = reply.quiet === true;
    if (slots > 0 && reply.claimed.length >= slots) this.#mayHaveJobs = true;
  }

  /** Keeps `work` for another try. That try reconciles, since storage may have applied the claim that we never saw. */
  exchangeFailed(work: PendingWork): void {
    this.#phase = 'backingOff';
    this.#reservedSlots = 0;
    putBack(work, this.#pending);
    setTimeout(() => {
      this.#phase = 'idle';
      this.requestReconcile();
    }, RETRY_AFTER).unref();
  }

  close(): void {
    this.#alarm.clear();
  }
}
