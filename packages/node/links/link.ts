// The node's end of a link to one distributor. Jobs come in, and go into their shard's buffer; receipts and the number
// of free slots go out. `links.ts` keeps one of these for each distributor.
import { type BatchReceipt, type JobCopy, MINUTE, shardOf, type StorageFailure } from '../../core/index.ts';
import { CLOSED_GRACE, invoke, SOURCE_METHODS, type SourceMethod, sourceOf } from '../../storage/index.ts';
import { Rpc, type Message, type Session, unknownCall } from '../../wire/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { LinkAccess, LinkHooks } from '../storage-mode.ts';
import type { MailForwarder } from './mail-forwarder.ts';

/** A session ends once its distributor has been silent for this long. One that returns later gets a new session. */
const MAX_SILENCE = 10 * MINUTE;
/** With more than this unacknowledged, a session ends after only a lease of silence. */
const MAX_UNACKNOWLEDGED_BYTES = 256 * 2 ** 20;

type JobsMessage = Extract<Message, { type: 'jobs' }>;

/** What all the links of a node share. */
export interface LinkServices {
  buffers: ShardBuffer[];
  mail: MailForwarder;
  hooks: LinkHooks | undefined;
  lease: number;
  freeSlots: () => number;
  onFailures: (failures: StorageFailure[]) => void;
  /** A link has kept a receipt back, and `sendDelayedReceipts` must be called soon. */
  onReceiptDelayed: () => void;
}

export class Link implements LinkAccess {
  readonly session: Session;
  readonly calls: Rpc;
  readonly #services: LinkServices;
  /** The number of free slots that the distributor was last told. */
  #advertisedSlots: number;
  readonly #delayedReceipts: Message[] = [];
  #saidGoodbye = false;

  constructor(session: Session, services: LinkServices) {
    this.session = session;
    this.calls = new Rpc(session, (method, args) => serveStorageCall(services.buffers, method, args));
    this.#services = services;
    this.#advertisedSlots = services.freeSlots();
  }

  get hasDelayedReceipts(): boolean {
    return this.#delayedReceipts.length > 0;
  }

  receive(message: Message): void {
    const { buffers, mail, hooks } = this.#services;
    const from = this.session.peer.id;
    switch (message.type) {
      case 'jobs':
        return this.#receiveJobs(message);
      case 'ack':
        return buffers[message.shard]?.addAck(from, message.stamps);
      case 'sync':
        return buffers.forEach((buffer) => mail.forward(buffer, from));
      case 'failures':
        return this.#services.onFailures(message.jobs.map(toFailure));
      case 'call':
      case 'answer':
        return this.calls.handle(message);
      default:
        return hooks?.received(this, message);
    }
  }

  advertiseSlots(free: number): void {
    this.#advertisedSlots = free;
    this.session.send({ type: 'slots', free });
  }

  sendDelayedReceipts(): void {
    for (const receipt of this.#delayedReceipts.splice(0)) this.session.send(receipt);
  }

  /** Writes all that has been sent to the socket now, with the number of free slots if that has changed. */
  flush(freeSlots: number): void {
    // A distributor that still awaits a receipt counts that batch's slots as taken, so it needs no update yet.
    if (!this.hasDelayedReceipts) this.#advertiseIfChanged(freeSlots);
    this.session.flush();
  }

  async leave(): Promise<void> {
    this.#saidGoodbye = true;
    await this.session.leave();
  }

  /** About four times a second. */
  tick(): void {
    const { session } = this;
    // An app that is alive takes this node for dead by now, so it would never acknowledge the goodbye either.
    if (this.#saidGoodbye && session.closedFor > CLOSED_GRACE) return session.end('its connection closed');
    // The session is kept for minutes in case the app returns, but a job that waits on a call must not wait that long.
    if (session.closedFor > CLOSED_GRACE) this.calls.ended();
    const maxSilence = session.unackedBytes > MAX_UNACKNOWLEDGED_BYTES ? this.#services.lease : MAX_SILENCE;
    if (session.silentFor > maxSilence) session.end('it does not answer');
    else this.#advertiseIfChanged(this.#services.freeSlots());
  }

  #receiveJobs(message: JobsMessage): void {
    const { buffers, hooks } = this.#services;
    const { number, jobs, flow, token } = message;
    // By its token storage knows a batch that the distributor has also sent by another path.
    const batch = hooks
      ? hooks.batchOf(this, message)
      : { jobs, flow, token: token ?? { sender: this.session.id, number } };
    const buffer = buffers[shardOf(jobs[0]!.id, buffers.length)]!;
    buffer.addBatch(batch, (receipt) => this.#sendReceipt(message, receipt));
  }

  /**
   * A `patient` batch is one whose sender awaits the results anyway. Its receipt is delayed, to go in one packet with
   * the outcome of a quick job, which saves a write and a wake-up for each `call`. That is not done for an app in this
   * process: a job that blocks the event loop blocks the app too, which would wake to find its deadline passed.
   */
  #sendReceipt({ number, patient }: JobsMessage, receipt: BatchReceipt): void {
    const message: Message = { type: 'receipt', number, receipt };
    if (!patient || this.session.local || receipt.refused) return this.session.send(message);
    this.#delayedReceipts.push(message);
    this.#services.onReceiptDelayed();
  }

  #advertiseIfChanged(freeSlots: number): void {
    if (freeSlots !== this.#advertisedSlots && this.session.connected) this.advertiseSlots(freeSlots);
  }
}

function toFailure({ id, spec, args, enqueuedAt = 0, status }: JobCopy): StorageFailure {
  return { id, spec, args, enqueuedAt, error: status?.error ?? '', failures: status?.failures };
}

/** Reads the node's storage, or sends it commands, for a distributor that has no connection of its own. */
async function serveStorageCall(buffers: ShardBuffer[], method: string, args: unknown[]): Promise<unknown> {
  const [shard, sourceMethod, sourceArgs] = args as [number, SourceMethod, unknown];
  const buffer = buffers[shard];
  if (method !== 'source' || !buffer || !SOURCE_METHODS.includes(sourceMethod) || !Array.isArray(sourceArgs))
    throw unknownCall(method);
  const source = sourceOf(buffer.shard, (commands) => buffer.addCommands(commands));
  return invoke(source, sourceMethod, sourceArgs);
}
