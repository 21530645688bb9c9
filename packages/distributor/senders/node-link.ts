// One node, as its distributor sees it. Batches go out; receipts, free slots and notices come in. The link also judges
// whether the node is still alive. `LinkServer` makes one for each node that says hello.
import { NodeCapabilities, type BatchReceipt, type Notice, randomId, realTime } from '../../core/index.ts';
import { CLOSED_GRACE, sourceOver, type Store } from '../../storage/index.ts';
import type { Rpc, Hello, Message, Session } from '../../wire/index.ts';
import { BatchSender, type OutgoingBatch, type SenderListener } from './batch-sender.ts';
import type { LinkStrategy } from './link-strategy.ts';
import { probeLiveness } from './liveness-probe.ts';

/** A node pings twice a second. One that has missed about three pings gets no new jobs. */
const UNRESPONSIVE_AFTER = 1500;
const MIN_LEASE = 1000;
/** Early enough for the answer to renew even the shortest lease. */
const PROBE_AFTER = MIN_LEASE / 2;
const MAX_UNSENT_ACKS = 500;

/** What all the links of one distributor are given. */
export interface NodeLinkOptions extends SenderListener {
  /** The identity of the app's own storage, if it has one. */
  appStorageId: string | undefined;
  strategyFor(link: NodeLink): LinkStrategy;
  /** Which jobs the node may run, or whether it is usable, has changed. */
  changed(): void;
  deliver(notice: Notice): void;
}

export class NodeLink extends BatchSender {
  readonly session: Session;
  /** The node's storage, reached by calls over this link. */
  readonly store: Store;
  readonly strategy: LinkStrategy;
  /** The fleet numbers its picks, so that nodes can take turns. This is the last pick that fell on this node. */
  lastPick = 0;

  readonly #options: NodeLinkOptions;
  /** Searched by number, since receipts for different shards may come out of order. */
  readonly #awaitingReceipt: Array<{ number: number; batch: OutgoingBatch }> = [];
  /** By shard, the stamps of the notices that have not been acknowledged. */
  readonly #acks = new Map<number, number[]>();
  #capabilities: NodeCapabilities;
  #livenessPort: Hello['keeper'];
  #freeSlots = 0;
  #responsive = true;
  #leaving = false;
  #stalled = false;
  #probing = false;
  #lastReceiptAt = 0;
  #nextBatchNumber = 0;
  /** The `sender` in the tokens of new batches. */
  #tokenSender = randomId();

  constructor(session: Session, calls: Rpc, hello: Hello, options: NodeLinkOptions) {
    super(hello.storage, options);
    this.session = session;
    this.#options = options;
    this.#capabilities = new NodeCapabilities(hello.profile);
    this.#livenessPort = hello.keeper;
    const sources = Array.from({ length: hello.storage.shards }, (_, shard) =>
      sourceOver((method, args) => calls.call('source', [shard, method, args])),
    );
    this.store = { identity: this.storageId, features: hello.storage.features, sources };
    this.strategy = options.strategyFor(this);
  }

  get capabilities(): NodeCapabilities {
    return this.#capabilities;
  }

  get name(): string {
    return this.#capabilities.profile.name;
  }

  /** The node is connected, and has been heard from lately. */
  get responsive(): boolean {
    return this.#responsive;
  }

  /** The node may be given new jobs. */
  get usable(): boolean {
    return this.#responsive && !this.#leaving;
  }

  /** A receipt is overdue, or the node has yet to answer the batches that were handed over because one was. */
  get stalled(): boolean {
    return this.#stalled;
  }

  /** As the node last reported. */
  get freeSlots(): number {
    return this.#freeSlots;
  }

  /** How many more jobs the node could start now: its free slots, less the jobs on their way to it. May be negative. */
  get spareSlots(): number {
    return this.#stalled || !this.hasRoom ? 0 : this.#freeSlots - this.inFlightJobs;
  }

  /** By `realTime`. */
  get lastReceiptAt(): number {
    return this.#lastReceiptAt;
  }

  override send(): void {
    this.strategy.beforeSend?.();
    super.send();
    this.session.flush();
    this.strategy.afterSend?.();
  }

  receive(message: Message): void {
    this.#setResponsive(true);
    switch (message.type) {
      case 'receipt':
        return this.#receiveReceipt(message.number, message.receipt);
      case 'slots':
        this.#freeSlots = message.free;
        return this.#options.mayHaveRoom();
      case 'notices':
        return this.#receiveNotices(message);
      case 'hello':
        this.#capabilities = new NodeCapabilities(message.profile);
        this.#livenessPort = message.keeper;
        return this.#options.changed();
      case 'leaving':
        this.#leaving = true;
        return this.#options.changed();
      default:
        return this.strategy.gotMessage?.(message);
    }
  }

  /** Called four times a second. Ends the session if the node's lease has run out. */
  tick(): void {
    const { session } = this;
    // While a job blocks a node's event loop, a thread of the node vouches for it, which counts as a sign of life.
    const { silentFor, closedFor, sinceHeartbeat } = session;
    const lease = Math.max(this.#capabilities.profile.lease, MIN_LEASE);
    if (Math.min(closedFor, sinceHeartbeat) > CLOSED_GRACE) return session.end('its connection closed');
    if (Math.min(silentFor, sinceHeartbeat) > lease) return session.end('it was silent for its whole lease');
    this.#setResponsive(session.connected && silentFor < UNRESPONSIVE_AFTER);
    if (!this.#responsive) this.strategy.unresponsive?.();
    if (silentFor > PROBE_AFTER) void this.#probe();
    this.#sendAcks();
  }

  /** The node has no spare slots from now until it catches up with its receipts. */
  markStalled(): void {
    this.#stalled = true;
  }

  /**
   * Gives every batch that has no receipt to another sender. Storage skips a batch whose number is not above the last
   * that it saw with the same `sender` in its token, so such batches must never race each other by different paths.
   * That is why they all move together, and why later batches get a new `sender`.
   */
  handOver(successor: BatchSender): void {
    for (const batch of this.batches) successor.takeOver(batch);
    this.#tokenSender = randomId();
  }

  /** Says goodbye, because the distributor is stopping. */
  async leave(): Promise<void> {
    this.#sendAcks();
    const delivered = await this.session.leave();
    if (!delivered) this.strategy.missedGoodbye?.();
  }

  protected transmit(batch: OutgoingBatch): void {
    const number = this.#nextBatchNumber++;
    if (this.storageIsShared) batch.token ??= { sender: this.#tokenSender, number };
    this.#awaitingReceipt.push({ number, batch });
    this.#sendAcks();
    const { jobs, flow, token } = batch;
    this.session.send({ type: 'jobs', number, jobs, flow, token, patient: this.#receiptMayWait(batch) || undefined });
  }

  /**
   * Whether the node may send the receipt together with the jobs' outcomes, which saves a packet. A job may then block
   * the node with the receipt unsent, so this is only for an app that can get a receipt from the same storage itself.
   */
  #receiptMayWait({ enqueues }: OutgoingBatch): boolean {
    return this.storageId === this.#options.appStorageId && enqueues.every((enqueue) => enqueue.awaitsOutcome);
  }

  #receiveReceipt(number: number, receipt: BatchReceipt): void {
    const index = this.#awaitingReceipt.findIndex((sent) => sent.number === number);
    if (index < 0) return;
    const { batch } = this.#awaitingReceipt[index]!;
    this.#awaitingReceipt.splice(index, 1);
    this.#lastReceiptAt = realTime.now();
    // If one receipt ended a stall, a slow storage would have the same batches go to and fro and pile up on every node.
    this.#stalled &&= this.#awaitingReceipt.some((sent) => sent.batch.handedOver);
    this.strategy.gotReceipt?.(batch, receipt);
    this.completeBatch(batch, receipt);
  }

  #receiveNotices({ shard, notices, more }: Extract<Message, { type: 'notices' }>): void {
    const stamps = this.#acks.get(shard) ?? [];
    this.#acks.set(shard, stamps);
    for (const notice of notices) {
      stamps.push(notice.stamp);
      this.#options.deliver(notice);
    }
    if (more || stamps.length >= MAX_UNSENT_ACKS) this.#sendAcks();
    if (more) this.session.send({ type: 'sync' });
  }

  /** Acknowledgements are not urgent, so most wait for the next batch or the next tick. */
  #sendAcks(): void {
    if (this.#acks.size === 0) return;
    for (const [shard, stamps] of this.#acks) this.session.send({ type: 'ack', shard, stamps });
    this.#acks.clear();
  }

  #setResponsive(responsive: boolean): void {
    if (responsive === this.#responsive) return;
    this.#responsive = responsive;
    this.#options.changed();
  }

  /** The thread of a node that dialled us vouches for it unasked. That of a node that we dialled has to be asked. */
  async #probe(): Promise<void> {
    const { dialled } = this.session;
    if (!this.#livenessPort || !dialled || this.#probing) return;
    this.#probing = true;
    if (await probeLiveness(dialled.host, this.#livenessPort)) this.session.heardHeartbeat();
    this.#probing = false;
  }
}
