import { type Address, Condition, oncePerTick } from '../core/index.ts';
import type { Channel } from './channel.ts';
import { encodeFrame, type Frame, Kind, MAX_FRAME_BYTES, protocolError } from './frames.ts';
import type { Identity } from './handshake.ts';
import { decodePacket, encodePacket, type Message } from './messages.ts';

const MAX_PACKET_BYTES = 2 ** 30;
const CONGESTED_BYTES = 16 * 2 ** 20;
/** Acknowledge this much at once, without waiting for a ping. */
const ACK_BYTES = 2 ** 20;
const PING_AFTER = 400;

export interface SessionHandler {
  message(message: Message): void;
  /** About four times a second. */
  tick?(): void;
  /** `bye` if the peer left in good order. No message follows. */
  ended(reason: string): void;
}

/**
 * Messages between one distributor and one node, in order and once each, over as many connections as it takes. A packet
 * is kept until the peer acknowledges it, and is sent again after a reconnect.
 */
export class Session {
  readonly id: string;
  readonly peer: Identity;
  handler!: SessionHandler;
  /** The address that we dialled, if it was we who did. */
  dialled: Address | undefined;
  /**
   * In milliseconds that this process was awake for, so that our own pause is not held against the peer. The first tick
   * counts whole, so they may be up to a tick too high: compare them with `>`.
   */
  silentFor = 0;
  closedFor = 0;
  unvouchedFor = Infinity;
  over = false;

  readonly #flushSoon = oncePerTick(() => this.flush());
  readonly #acknowledged = new Condition();
  #channel: Channel | undefined;
  #outgoing: Message[] = [];
  #unacknowledged: Array<{ number: number; packet: Buffer }> = [];
  #unacknowledgedBytes = 0;
  #sent = 0;
  #received = 0;
  #owedBytes = 0;
  #quietFor = 0;
  #parts: Buffer[] = [];
  /** The peer reads nothing after a goodbye, so it would never acknowledge more. */
  #saidBye = false;

  constructor(id: string, peer: Identity) {
    this.id = id;
    this.peer = peer;
  }

  get connected(): boolean {
    return this.#channel !== undefined;
  }

  /** Both ends are in this process. */
  get local(): boolean {
    return this.#channel !== undefined && this.#channel.host === undefined;
  }

  get backlogBytes(): number {
    return this.#unacknowledgedBytes;
  }

  /** The peer is not keeping up; send only what cannot wait. */
  get congested(): boolean {
    return this.#unacknowledgedBytes > CONGESTED_BYTES;
  }

  attach(channel: Channel): void {
    this.#channel?.close();
    this.#channel = channel;
    this.#parts = [];
    this.silentFor = this.closedFor = 0;
    channel.onFrame = (frame) => this.#read(frame);
    channel.onClose = (error) => {
      this.#channel = undefined;
      if ((error as { code?: string } | undefined)?.code === 'PROTOCOL') this.end(error!.message);
      else if (channel.host === undefined) this.end('it stopped');
    };
    for (const { number, packet } of this.#unacknowledged) this.#write(number, packet);
  }

  /** It leaves with the rest of this tick's messages. */
  send(message: Message): void {
    if (this.over || this.#saidBye) return;
    this.#outgoing.push(message);
    this.#flushSoon();
  }

  flush(): void {
    if (this.#outgoing.length === 0) return;
    const packet = encodePacket(this.#outgoing);
    this.#outgoing = [];
    const number = (this.#sent = (this.#sent + 1) >>> 0);
    this.#unacknowledged.push({ number, packet });
    this.#unacknowledgedBytes += packet.length;
    this.#write(number, packet);
  }

  /** Says goodbye, and resolves with whether the peer got all that was sent. */
  async leave(): Promise<boolean> {
    if (this.over) return false;
    this.send({ type: 'bye' });
    this.#saidBye = true;
    this.flush();
    await this.#acknowledged.until(() => this.#unacknowledged.length === 0 || this.over);
    const delivered = this.#unacknowledged.length === 0;
    this.end('bye');
    return delivered;
  }

  tick(elapsed: number): void {
    if (!this.local) this.silentFor += elapsed;
    this.unvouchedFor += elapsed;
    this.#quietFor += elapsed;
    if (!this.#channel) this.closedFor += elapsed;
    else if (this.#owedBytes > 0 || this.#quietFor >= PING_AFTER) this.#ping();
    this.handler.tick?.();
  }

  end(reason: string): void {
    if (this.over) return;
    this.over = true;
    this.#outgoing = [];
    if (reason === 'bye') this.#ping();
    this.#channel?.close(reason === 'bye');
    this.#channel = undefined;
    this.#acknowledged.changed();
    this.handler.ended(reason);
  }

  #ping(): void {
    this.#channel?.write(encodeFrame(Kind.ping, 0, this.#received));
    this.#owedBytes = this.#quietFor = 0;
  }

  #write(number: number, packet: Buffer): void {
    const channel = this.#channel;
    if (!channel) return;
    let from = 0;
    for (; packet.length - from > MAX_FRAME_BYTES; from += MAX_FRAME_BYTES) {
      channel.write(encodeFrame(Kind.part, number, this.#received, packet.subarray(from, from + MAX_FRAME_BYTES)));
    }
    channel.write(encodeFrame(Kind.lastPart, number, this.#received, from === 0 ? packet : packet.subarray(from)));
    this.#owedBytes = this.#quietFor = 0;
  }

  #read({ kind, number, received, body }: Frame): void {
    this.silentFor = 0;
    this.#acknowledge(received);
    if (kind === Kind.ping) return;
    try {
      if (kind === Kind.handshake) throw protocolError('it sent a second handshake');
      if (kind === Kind.lastPart)
        return this.#deliver(number, this.#parts.length === 0 ? body : Buffer.concat([...this.#parts.splice(0), body]));
      if (this.#parts.push(body) * MAX_FRAME_BYTES > MAX_PACKET_BYTES)
        throw protocolError(`it sent a packet of over ${MAX_PACKET_BYTES} bytes`);
    } catch (error) {
      this.end((error as Error).message);
    }
  }

  #deliver(number: number, packet: Buffer): void {
    // Numbers wrap at 32 bits, and `| 0` gives the signed distance.
    const ahead = (number - this.#received) | 0;
    if (ahead > 1) throw protocolError('it skipped a packet');
    this.#owedBytes += packet.length;
    if (ahead < 1) return;
    this.#received = number;
    for (const message of decodePacket(packet)) {
      if (message.type === 'bye') this.end('bye');
      if (this.over) return;
      this.handler.message(message);
    }
    if (this.#owedBytes > ACK_BYTES) this.#ping();
  }

  #acknowledge(received: number): void {
    const kept = this.#unacknowledged;
    let done = 0;
    while (done < kept.length && ((received - kept[done]!.number) | 0) >= 0)
      this.#unacknowledgedBytes -= kept[done++]!.packet.length;
    if (done === 0) return;
    this.#unacknowledged = kept.slice(done);
    this.#acknowledged.changed();
  }
}
