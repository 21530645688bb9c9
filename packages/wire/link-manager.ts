import type { AddressInfo, Server, Socket } from 'node:net';
import { type Address, formatAddress, JobReactorError, type Logger, messageOf, randomId } from '../core/index.ts';
import { type Channel, LocalChannel, SocketChannel } from './channel.ts';
import { Reconnector } from './reconnector.ts';
import { encodeFrame, Kind } from './frames.ts';
import { type HandshakeHost, handshakeFrame, type Identity, shakeHands } from './handshake.ts';
import { Session, type SessionHandler } from './session.ts';
import { connect, listen, MAX_PENDING_HANDSHAKES, type Security, tlsOptionsFor } from './sockets.ts';

const TICK = 250;

export interface LinkManagerOptions {
  identity: Identity;
  security: Security;
  log: Logger;
  /** A new session. Any earlier one with the same peer has ended by now. */
  opened(session: Session): SessionHandler;
  /** Throws to turn a peer away. */
  admit?(peer: Identity): void;
  /** A handshake that we dialled failed for a reason that trying again will not mend. A caller can claim anything. */
  refused?(error: JobReactorError): void;
  tick?(elapsed: number): void;
}

/** The links of one distributor or node: it listens, dials, and keeps one session with each peer. */
export class LinkManager {
  readonly sessions = new Map<string, Session>();
  /** Goodbyes are being said. A session may still reconnect, but one that has ended must not start again. */
  leaving = false;
  readonly #options: LinkManagerOptions;
  readonly #diallers = new Map<string, Reconnector>();
  /** Sockets that no session owns. */
  readonly #strangers = new Set<Socket>();
  readonly #complaints = new Map<string, number>();
  readonly #timer = setInterval(() => this.#tick(), TICK).unref();
  readonly #closing = new AbortController();
  #server: Server | undefined;
  #accepting = true;

  constructor(options: LinkManagerOptions) {
    this.#options = options;
  }

  /** Joins two ends in one process. */
  static join(a: LinkManager, b: LinkManager): void {
    const id = randomId(22);
    const channels = LocalChannel.pair();
    a.#attach(channels[0], b.#options.identity, id);
    b.#attach(channels[1], a.#options.identity, id);
  }

  /** Resolves with the address, whose port the system chose if it was 0. */
  async listen(address: Address): Promise<Address> {
    const server = await listen(address, this.#options.security, {
      accept: (socket) => void this.#answer(socket),
      complain: (message) => this.#complain(message),
      closed: this.#closing.signal,
    });
    this.#server = server.on('error', (error) => this.#complain(`cannot accept a link: ${error.message}`));
    return { host: address.host, port: (server.address() as AddressInfo).port };
  }

  /** Keeps just these addresses dialled. Resolves once each has been tried. */
  async dial(addresses: Address[]): Promise<void> {
    const wanted = new Map(this.#accepting ? addresses.map((address) => [formatAddress(address), address]) : []);
    for (const [name, dialler] of this.#diallers) if (!wanted.has(name) && this.#diallers.delete(name)) dialler.stop();
    for (const [name, address] of wanted) {
      if (!this.#diallers.has(name)) this.#diallers.set(name, new Reconnector(address, (dialler) => this.#call(dialler)));
    }
    await Promise.all(Array.from(this.#diallers.values(), (dialler) => dialler.check()));
  }

  /** What another thread writes to the peer to say that this end is busy and alive. */
  vouching(session: Session): (Address & { tls?: object; greeting: Buffer; beat: Buffer }) | undefined {
    if (!session.dialled) return undefined;
    const tls = tlsOptionsFor(session.dialled, this.#options.security);
    const plain = tls && Object.fromEntries(Object.entries(tls).filter(([, option]) => typeof option !== 'function'));
    return {
      ...session.dialled,
      tls: plain,
      greeting: handshakeFrame({ vouch: session.id }),
      beat: encodeFrame(Kind.ping, 0, 0),
    };
  }

  /** Sessions that are still open end without a goodbye. */
  close(): void {
    this.#accepting = false;
    clearInterval(this.#timer);
    void this.dial([]);
    this.#server?.close();
    this.#closing.abort();
    for (const socket of this.#strangers) socket.destroy();
    for (const session of this.sessions.values()) session.end('stopped');
  }

  #tick(): void {
    for (const session of this.sessions.values()) session.tick(TICK);
    for (const dialler of this.#diallers.values()) void dialler.check();
    this.#options.tick?.(TICK);
  }

  async #answer(socket: Socket): Promise<void> {
    if (this.#strangers.size >= MAX_PENDING_HANDSHAKES) return void socket.destroy();
    const from = socket.remoteAddress;
    try {
      await this.#shakeHands(socket);
    } catch (error) {
      if (error instanceof JobReactorError) this.#complain(`refused a link from ${from}: ${error.message}`);
    }
  }

  async #call(dialler: Reconnector): Promise<void> {
    const where = formatAddress(dialler.address);
    try {
      await this.#shakeHands(connect(dialler.address, this.#options.security), dialler);
    } catch (error) {
      if (!this.#accepting) return;
      const message = `cannot link to ${where}: ${messageOf(error)}`;
      const { code = '' } = error as NodeJS.ErrnoException;
      if (error instanceof JobReactorError) this.#options.refused?.(new JobReactorError(error.code, message));
      // That nothing listens yet is usual: apps and nodes start in any order.
      if (code === 'ECONNREFUSED' || code === 'ECONNRESET') this.#options.log.debug(message);
      else if (this.#accepting) this.#complain(message);
    }
  }

  #shakeHands(socket: Socket, dialler?: Reconnector): Promise<void> {
    this.#strangers.add(socket.once('close', () => this.#strangers.delete(socket)));
    const us: HandshakeHost = {
      identity: this.#options.identity,
      secret: this.#options.security.secret,
      sessionWith: (peer) => this.sessions.get(peer.id)?.id,
      admit: (peer) => this.#options.admit?.(peer),
      opened: (channel, peer, id) => {
        const known = this.sessions.get(peer.id);
        if (known?.local || !this.#accepting || (this.leaving && known?.id !== id)) channel.close();
        else this.#attach(channel, peer, id, dialler?.address);
        this.#strangers.delete(socket);
        if (dialler) dialler.session = this.sessions.get(peer.id);
      },
      vouch: (channel, id) => {
        const session = [...this.sessions.values()].find((each) => each.id === id);
        channel.onFrame = () => (session && !session.over ? (session.unvouchedFor = 0) : channel.close());
        return session !== undefined;
      },
    };
    return shakeHands(new SocketChannel(socket), dialler ? 'dialler' : 'listener', us);
  }

  #attach(channel: Channel, peer: Identity, id: string, dialled?: Address): void {
    const known = this.sessions.get(peer.id);
    if (known?.id === id) {
      known.dialled = dialled ?? known.dialled;
      return known.attach(channel);
    }
    known?.end('it started a new session');
    const session = new Session(id, peer);
    session.dialled = dialled;
    session.attach(channel);
    this.sessions.set(peer.id, session);
    const handler = this.#options.opened(session);
    session.handler = {
      message: (message) => handler.message(message),
      tick: () => handler.tick?.(),
      ended: (reason) => {
        this.sessions.delete(peer.id);
        handler.ended(reason);
      },
    };
  }

  /** A peer that is refused tries again twice a second, so each complaint is logged once a minute. */
  #complain(message: string): void {
    const now = performance.now();
    if (now - (this.#complaints.get(message) ?? -Infinity) < 60_000) return;
    if (this.#complaints.size >= 100) this.#complaints.clear();
    this.#complaints.set(message, now);
    this.#options.log.warn(message);
  }
}
