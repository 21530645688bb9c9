// Messages between two peers, in order and once each, over as many connections as it takes.
//
// The messages of one turn of the event loop make a numbered **packet**. It is kept until the peer acknowledges it, and
// is sent again after a reconnect. Every frame acknowledges the packets that its sender has received.
import { type Address, Condition, oncePerTurn } from '../core/index.ts';
import type { Channel } from './channel.ts';
import { encodeFrame, type Frame, Kind, MAX_FRAME_BYTES, protocolError } from './frames.ts';
import type { Identity } from './handshake.ts';
import type { Message } from './messages.ts';
import { decodePacket, encodePacket } from './packet.ts';

const MAX_PACKET_BYTES = 2 ** 30;
const CONGESTED_BYTES = 16 * 2 ** 20;
/** Having received this much, we acknowledge it at once, so that the peer can free it. */
const ACKNOWLEDGE_AFTER_BYTES = 2 ** 20;
/** Having sent nothing for this long, we send a ping. */
const PING_AFTER = 400;

export interface SessionHandler {
  message(message: Message): void;
  /** Called about four times a second. */
  tick?(): void;
  /** `reason` is `bye` if one end left in good order. No message follows. */
  ended(reason: string): void;
}

interface SessionOptions {
  id: string;
  peer: Identity;
  channel: Channel;
  /** The address that we dialled to open `channel`, if it was we who did. */
  dialled?: Address;
  /** It may send messages at once. */
  createHandler: (session: Session) => SessionHandler;
}

/** How far packet `a` is ahead of packet `b`. The numbers wrap at 32 bits, and `| 0` keeps the sign right. */
function distance(a: number, b: number): number {
  return (a - b) | 0;
}

export class Session {
  readonly id: string;
  readonly peer: Identity;
  /** The address at which we last reached the peer, if we have ever dialled it. */
  dialled: Address | undefined;
  /** It has ended, and will not reconnect. */
  over = false;

  // The next three are in milliseconds, counted in ticks so that a pause of our own process is not held against the
  // peer. The first tick counts whole, so they may be up to a tick too high: compare them with `>`.
  /** Since the peer's last frame. */
  silentFor = 0;
  /** Since the connection closed, or 0 while there is one. */
  closedFor = 0;
  /** Since the last heartbeat from a thread of the peer's, which sends them while its event loop is blocked. */
  sinceHeartbeat = Infinity;

  readonly #handler: SessionHandler;
  readonly #flushSoon = oncePerTurn(() => this.flush());
  readonly #acknowledgements = new Condition();
  #channel: Channel | undefined;

  #outgoing: Message[] = [];
  #lastSent = 0;
  #unacknowledged: Array<{ number: number; packet: Buffer }> = [];
  #unacknowledgedBytes = 0;
  #sentNothingFor = 0;
  /** The peer reads nothing after a goodbye, so it would never acknowledge more. */
  #saidBye = false;

  #lastReceived = 0;
  #bytesToAcknowledge = 0;
  /** The frames so far of a packet that takes several. */
  #parts: Buffer[] = [];

  constructor({ id, peer, channel, dialled, createHandler }: SessionOptions) {
    this.id = id;
    this.peer = peer;
    this.attach(channel, dialled);
    this.#handler = createHandler(this);
  }

  get connected(): boolean {
    return this.#channel !== undefined;
  }

  /** Both ends are in this process. */
  get local(): boolean {
    return this.#channel?.local === true;
  }

  /** What has been sent and not yet acknowledged. */
  get unackedBytes(): number {
    return this.#unacknowledgedBytes;
  }

  /** The peer is not keeping up; send only what cannot wait. */
  get congested(): boolean {
    return this.#unacknowledgedBytes > CONGESTED_BYTES;
  }

  /** Goes on over this channel, and sends again all that the peer has not acknowledged. */
  attach(channel: Channel, dialled?: Address): void {
    this.#channel?.close();
    this.#channel = channel;
    this.#parts = [];
    this.dialled = dialled ?? this.dialled;
    this.silentFor = 0;
    this.closedFor = 0;
    channel.listen({
      frame: (frame) => this.#read(frame),
      closed: (error) => {
        this.#channel = undefined;
        // A socket may reconnect, unless the peer broke the protocol. A local channel never does.
        if ((error as { code?: string } | undefined)?.code === 'PROTOCOL') this.end(error!.message);
        else if (channel.local) this.end('it stopped');
      },
    });
    for (const { number, packet } of this.#unacknowledged) this.#write(number, packet);
  }

  /** Adds the message to the packet that leaves at the end of this turn of the event loop, or at `flush`. */
  send(message: Message): void {
    if (this.over || this.#saidBye) return;
    this.#outgoing.push(message);
    this.#flushSoon();
  }

  flush(): void {
    if (this.#outgoing.length === 0) return;
    const packet = encodePacket(this.#outgoing);
    this.#outgoing = [];
    this.#lastSent = (this.#lastSent + 1) >>> 0;
    this.#unacknowledged.push({ number: this.#lastSent, packet });
    this.#unacknowledgedBytes += packet.length;
    this.#write(this.#lastSent, packet);
  }

  /** Says goodbye, and resolves with whether the peer got all that was sent. */
  async leave(): Promise<boolean> {
    if (this.over) return false;
    this.send({ type: 'bye' });
    this.#saidBye = true;
    this.flush();
    await this.#acknowledgements.until(() => this.#unacknowledged.length === 0 || this.over);
    const delivered = this.#unacknowledged.length === 0;
    this.end('bye');
    return delivered;
  }

  heardHeartbeat(): void {
    this.sinceHeartbeat = 0;
  }

  tick(elapsed: number): void {
    if (!this.local) this.silentFor += elapsed;
    this.sinceHeartbeat += elapsed;
    this.#sentNothingFor += elapsed;
    if (!this.#channel) this.closedFor += elapsed;
    else if (this.#bytesToAcknowledge > 0 || this.#sentNothingFor >= PING_AFTER) this.#ping();
    this.#handler.tick?.();
  }

  end(reason: string): void {
    if (this.over) return;
    this.over = true;
    this.#outgoing = [];
    // A peer that has said goodbye is waiting for us to acknowledge that.
    const isGraceful = reason === 'bye';
    if (isGraceful) this.#ping();
    this.#channel?.close(isGraceful);
    this.#channel = undefined;
    this.#acknowledgements.changed();
    this.#handler.ended(reason);
  }

  #ping(): void {
    this.#writeFrame(Kind.ping, 0);
  }

  #write(number: number, packet: Buffer): void {
    if (!this.#channel) return;
    let rest = packet;
    while (rest.length > MAX_FRAME_BYTES) {
      this.#writeFrame(Kind.part, number, rest.subarray(0, MAX_FRAME_BYTES));
      rest = rest.subarray(MAX_FRAME_BYTES);
    }
    this.#writeFrame(Kind.lastPart, number, rest);
  }

  #writeFrame(kind: number, number: number, body?: Buffer): void {
    this.#channel?.write(encodeFrame(kind, number, this.#lastReceived, body));
    this.#bytesToAcknowledge = 0;
    this.#sentNothingFor = 0;
  }

  #read({ kind, number, received, body }: Frame): void {
    this.silentFor = 0;
    this.#dropAcknowledged(received);
    try {
      if (kind === Kind.handshake) throw protocolError('it sent a second handshake');
      if (kind === Kind.part) this.#keepPart(body);
      else if (kind === Kind.lastPart) this.#deliver(number, this.#joinParts(body));
    } catch (error) {
      this.end((error as Error).message);
    }
  }

  #keepPart(part: Buffer): void {
    this.#parts.push(part);
    if (this.#parts.length * MAX_FRAME_BYTES > MAX_PACKET_BYTES) {
      throw protocolError(`it sent a packet of over ${MAX_PACKET_BYTES} bytes`);
    }
  }

  #joinParts(lastPart: Buffer): Buffer {
    if (this.#parts.length === 0) return lastPart;
    const packet = Buffer.concat([...this.#parts, lastPart]);
    this.#parts = [];
    return packet;
  }

  #deliver(number: number, packet: Buffer): void {
    const ahead = distance(number, this.#lastReceived);
    if (ahead > 1) throw protocolError('it skipped a packet');
    this.#bytesToAcknowledge += packet.length;
    // After a reconnect, the peer repeats packets whose acknowledgement it missed.
    if (ahead < 1) return;
    this.#lastReceived = number;
    for (const message of decodePacket(packet)) {
      if (message.type === 'bye') this.end('bye');
      if (this.over) return;
      this.#handler.message(message);
    }
    if (this.#bytesToAcknowledge > ACKNOWLEDGE_AFTER_BYTES) this.#ping();
  }

  #dropAcknowledged(received: number): void {
    const kept = this.#unacknowledged;
    let count = 0;
    while (count < kept.length && distance(received, kept[count]!.number) >= 0) {
      this.#unacknowledgedBytes -= kept[count]!.packet.length;
      count++;
    }
    if (count === 0) return;
    this.#unacknowledged = kept.slice(count);
    this.#acknowledgements.changed();
  }
}
