import { Abilities, type BatchReceipt, type JobCopy, type Notice, randomId, realTime } from '../../core/index.ts';
import { CLOSED_GRACE, type Source, sourceOver } from '../../storage/index.ts';
import type { Calls, Hello, Message, Session } from '../../wire/index.ts';
import { BatchSender, type SenderListener, type OutgoingBatch } from './batch-sender.ts';
import type { KeyAffinity } from '../memory/key-affinity.ts';
import { probeLiveness } from './liveness-probe.ts';
import { Replica } from '../memory/replica.ts';

/** A node pings twice a second. One that has missed about three gets no new jobs. */
const SILENCE = 1500;
const MIN_LEASE = 1000;
const MAX_ACKS = 500;

export interface NodeLinkListener extends SenderListener {
  affinity: KeyAffinity;
  /** The identity of the app's own storage. */
  storage: string | undefined;
  now(): number;
  /** What it can take, or whether it can, has changed. */
  changed(): void;
  heard(notice: Notice): void;
  returned(jobs: JobCopy[]): void;
}

/** A node, as its distributor sees it. */
export class NodeLink extends BatchSender {
  readonly session: Session;
  readonly calls: Calls;
  readonly shared: boolean;
  readonly shards: number;
  /** Its storage. */
  readonly identity: string;
  /** Copies of the jobs that we sent it, if they would die with it. */
  readonly replica: Replica | undefined;
  readonly sources: Source[];
  abilities: Abilities;
  free = 0;
  responsive = true;
  leaving = false;
  /** It is late with a receipt, or has yet to get through the parcels that went another way because it was. */
  slow = false;
  /** By `realTime`. */
  receiptAt = 0;
  /** Breaks ties, so that idle nodes take turns. */
  turn = 0;

  readonly #listener: NodeLinkListener;
  /** Receipts come in order, except between shards. */
  readonly #numbered: Array<{ number: number; batch: OutgoingBatch }> = [];
  readonly #acks = new Map<number, number[]>();
  #hello: Hello;
  #count = 0;
  #sender = randomId();
  #asking = false;
  #heldPriority: number | undefined;

  constructor(session: Session, calls: Calls, hello: Hello, listener: NodeLinkListener) {
    super(listener);
    this.session = session;
    this.calls = calls;
    this.#hello = hello;
    this.#listener = listener;
    this.abilities = new Abilities(hello.profile);
    ({ shared: this.shared, shards: this.shards, identity: this.identity } = hello.storage);
    this.replica = this.shared ? undefined : new Replica(this, listener.affinity);
    this.sources = Array.from({ length: this.shards }, (_, shard) =>
      sourceOver((method, args) => calls.call('source', [shard, method, args])),
    );
  }

  get name(): string {
    return this.abilities.profile.name;
  }

  get usable(): boolean {
    return this.responsive && !this.leaving;
  }

  /** How many more jobs it could start now. */
  get spareSlots(): number {
    return this.slow || !this.hasRoom ? 0 : this.free - this.inFlightJobs;
  }

  message(message: Message): void {
    if (!this.responsive) this.#setResponsive(true);
    switch (message.type) {
      case 'receipt':
        return this.#receipt(message.number, message.receipt);
      case 'slots':
        this.free = message.free;
        return this.#listener.freed();
      case 'notices':
        return this.#notices(message);
      case 'changes':
        this.replica?.apply(message);
        return this.#recallMisplaced(message.copies);
      case 'returned':
        for (const { id } of message.jobs) this.replica?.drop(id);
        return this.#listener.returned(message.jobs);
      case 'hello':
        this.#hello = message;
        this.abilities = new Abilities(message.profile);
        return this.#listener.changed();
      case 'leaving':
        this.leaving = true;
        return this.#listener.changed();
      default:
    }
  }

  tick(): void {
    const { session } = this;
    const { silentFor, closedFor, unvouchedFor } = session;
    const lease = Math.max(this.abilities.profile.lease, MIN_LEASE);
    if (Math.min(closedFor, unvouchedFor) > CLOSED_GRACE) return session.end('its connection closed');
    if (Math.min(silentFor, unvouchedFor) > lease) return session.end('it was silent for its whole lease');
    this.#setResponsive(session.connected && silentFor < SILENCE);
    if (silentFor > MIN_LEASE / 2) void this.#probeLiveness();
    this.acknowledge();
  }

  /** Acknowledgements go with the next jobs, or else with this. */
  acknowledge(): void {
    if (this.#acks.size === 0) return;
    for (const [shard, stamps] of this.#acks) this.session.send({ type: 'ack', shard, stamps });
    this.#acks.clear();
  }

  /** Tells it the best priority among the jobs that are held for it, if that has changed. */
  announceBacklog(priority: number | undefined): void {
    if (priority === this.#heldPriority) return;
    this.#heldPriority = priority;
    this.session.send(priority === undefined ? { type: 'held' } : { type: 'held', priority });
  }

  override send(): void {
    super.send();
    this.session.flush();
  }

  /**
   * Storage skips a batch whose number is not above the last from its sender, so those of one sender must never race
   * each other by different paths. They all move together, and later ones have a new sender.
   */
  handOver(sender: BatchSender): void {
    for (const batch of this.batches) sender.takeOver(batch);
    this.#sender = randomId();
  }

  protected transmit(batch: OutgoingBatch): void {
    const number = this.#count++;
    if (this.shared) batch.token ??= { sender: this.#sender, number };
    this.#numbered.push({ number, batch });
    this.acknowledge();
    const { jobs, flow, token, enqueues } = batch;
    // A job may block its node with the receipt unsent, so only an app that can then ask storage itself may wait.
    const patient =
      (this.identity === this.#listener.storage && enqueues.every((enqueue) => enqueue.patient)) || undefined;
    this.session.send({ type: 'jobs', number, jobs, flow, token, patient });
  }

  #receipt(number: number, receipt: BatchReceipt): void {
    const index = this.#numbered.findIndex((sent) => sent.number === number);
    if (index < 0) return;
    const { batch } = this.#numbered.splice(index, 1)[0]!;
    this.receiptAt = realTime.now();
    // Or, with storage under strain, the same parcels would go to and fro and pile up on every node.
    this.slow &&= this.#numbered.some((sent) => sent.batch.handedOver);
    this.replica?.keep(batch, receipt, this.#listener.now());
    this.receipted(batch, receipt);
    if (this.replica) for (const { keys, job } of batch.enqueues) if (keys) this.#recallMisplaced([job]);
  }

  #notices({ shard, notices, more }: Extract<Message, { type: 'notices' }>): void {
    const stamps = this.#acks.get(shard) ?? [];
    this.#acks.set(shard, stamps);
    for (const notice of notices) {
      stamps.push(notice.stamp);
      this.#listener.heard(notice);
    }
    if (more || stamps.length >= MAX_ACKS) this.acknowledge();
    if (more) this.session.send({ type: 'sync' });
  }

  /** A job follows its twin to a node, and may find the twin gone, or be a changed schedule that this node cannot run. */
  #recallMisplaced(jobs: JobCopy[]): void {
    for (const { id, spec } of jobs) {
      if ((spec.flow ?? spec.parent) !== undefined || this.abilities.mayRun(spec)) continue;
      if (this.replica?.get(id)?.spec === spec) this.session.send({ type: 'recall', id });
    }
  }

  #setResponsive(responsive: boolean): void {
    // We have these, and send them elsewhere if the node is lost. Only it knows whether a keyed one is a duplicate.
    if (!responsive && this.replica)
      for (const { enqueues } of this.batches)
        for (const enqueue of enqueues) if (!enqueue.keys?.some(({ isLimit }) => !isLimit)) enqueue.accept(true);
    if (responsive === this.responsive) return;
    this.responsive = responsive;
    this.#listener.changed();
  }

  async #probeLiveness(): Promise<void> {
    const { keeper } = this.#hello;
    const { dialled } = this.session;
    if (!keeper || !dialled || this.#asking) return;
    this.#asking = true;
    if (await probeLiveness(dialled.host, keeper)) this.session.unvouchedFor = 0;
    this.#asking = false;
  }
}
