// The links of one distributor, node or `jr` command. It listens, dials, and keeps one session with each peer.
import type { AddressInfo, Server, Socket } from 'node:net';
import { type Address, formatAddress, JobReactorError, type Logger, messageOf, MINUTE } from '../core/index.ts';
import { type Channel, LocalChannel, SocketChannel } from './channel.ts';
import { encodeFrame, Kind } from './frames.ts';
import { type HandshakeHost, heartbeatGreeting, type Identity, newSecretId, shakeHands } from './handshake.ts';
import { Reconnector } from './reconnector.ts';
import { Session, type SessionHandler } from './session.ts';
import { connect, listen, MAX_PENDING_HANDSHAKES, type Security, tlsOptionsFor } from './sockets.ts';

const TICK_INTERVAL = 250;
const MAX_REMEMBERED_WARNINGS = 100;

interface LinkManagerOptions {
  identity: Identity;
  security: Security;
  log: Logger;
  /** Returns the handler for a new session. Any earlier session with the same peer has ended by now. */
  opened(session: Session): SessionHandler;
  /** Throws to turn a peer away. */
  admit?(peer: Identity): void;
  /**
   * A handshake that we began has failed in a way that trying again will not mend. Not called for one that a peer
   * began, since anyone can connect and claim anything.
   */
  refused?(error: JobReactorError): void;
  /** Called about four times a second, after each session's own `tick`. */
  tick?(elapsed: number): void;
}

/**
 * All that another thread needs to tell a peer that this end is alive: connect, write `greeting`, then repeat `beat`.
 */
interface HeartbeatTarget extends Address {
  tls?: object;
  greeting: Buffer;
  beat: Buffer;
}

export class LinkManager {
  readonly #options: LinkManagerOptions;
  readonly #sessionsByPeerId = new Map<string, Session>();
  readonly #reconnectorsByAddress = new Map<string, Reconnector>();
  /** Sockets that no session owns: those in their handshakes, and those that carry heartbeats. */
  readonly #unownedSockets = new Set<Socket>();
  readonly #lastWarnedAt = new Map<string, number>();
  readonly #timer = setInterval(() => this.#tick(), TICK_INTERVAL).unref();
  readonly #closing = new AbortController();
  #server: Server | undefined;
  #refusesNewSessions = false;
  #closed = false;

  constructor(options: LinkManagerOptions) {
    this.#options = options;
  }

  get sessions(): Session[] {
    return [...this.#sessionsByPeerId.values()];
  }

  /** Links two ends in one process, with no socket and no handshake. */
  static join(a: LinkManager, b: LinkManager): void {
    const sessionId = newSecretId();
    const [channelOfA, channelOfB] = LocalChannel.pair();
    a.#attach(channelOfA, b.#options.identity, sessionId);
    b.#attach(channelOfB, a.#options.identity, sessionId);
  }

  /** Resolves with the address, whose port the system chose if it was 0. */
  async listen(address: Address & { exclusive?: boolean }): Promise<Address> {
    const server = await listen(address, this.#options.security, {
      accept: (socket) => void this.#accept(socket),
      warn: (message) => this.#warn(message),
      closed: this.#closing.signal,
    });
    server.on('error', (error) => this.#warn(`cannot accept a link: ${error.message}`));
    this.#server = server;
    return { host: address.host, port: (server.address() as AddressInfo).port };
  }

  /** Keeps these addresses dialled, and stops dialling any other. Resolves once each has been tried. */
  async dial(addresses: Address[]): Promise<void> {
    const reconnectors = this.#reconnectorsByAddress;
    const wanted = new Map(this.#closed ? [] : addresses.map((address) => [formatAddress(address), address]));
    for (const [name, reconnector] of reconnectors) {
      if (wanted.has(name)) continue;
      reconnectors.delete(name);
      reconnector.stop();
    }
    for (const [name, address] of wanted) {
      if (reconnectors.has(name)) continue;
      reconnectors.set(name, new Reconnector(address, (reconnector) => this.#dialOnce(reconnector)));
    }
    await Promise.all(Array.from(reconnectors.values(), (reconnector) => reconnector.dialIfNeeded()));
  }

  /** How to send heartbeats for this session. There is no way if we have never dialled its peer. */
  heartbeatTarget({ id, dialled }: Session): HeartbeatTarget | undefined {
    if (!dialled) return undefined;
    const tls = tlsOptionsFor(dialled, this.#options.security);
    // Functions cannot be passed to a thread.
    const tlsData = tls && Object.fromEntries(Object.entries(tls).filter(([, option]) => typeof option !== 'function'));
    return { ...dialled, tls: tlsData, greeting: heartbeatGreeting(id), beat: encodeFrame(Kind.ping, 0, 0) };
  }

  /** Call it before saying goodbyes. A session that is open may still reconnect. */
  refuseNewSessions(): void {
    this.#refusesNewSessions = true;
  }

  /** Sessions that are still open end without a goodbye. */
  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    void this.dial([]);
    this.#server?.close();
    this.#closing.abort();
    for (const socket of this.#unownedSockets) socket.destroy();
    for (const session of this.#sessionsByPeerId.values()) session.end('stopped');
  }

  #tick(): void {
    for (const session of this.#sessionsByPeerId.values()) session.tick(TICK_INTERVAL);
    for (const reconnector of this.#reconnectorsByAddress.values()) void reconnector.dialIfNeeded();
    this.#options.tick?.(TICK_INTERVAL);
  }

  async #accept(socket: Socket): Promise<void> {
    if (this.#unownedSockets.size >= MAX_PENDING_HANDSHAKES) {
      socket.destroy();
      return;
    }
    const from = socket.remoteAddress;
    try {
      await this.#shakeHands(socket);
    } catch (error) {
      if (error instanceof JobReactorError) this.#warn(`refused a link from ${from}: ${error.message}`);
    }
  }

  async #dialOnce(reconnector: Reconnector): Promise<void> {
    try {
      await this.#shakeHands(connect(reconnector.address, this.#options.security), reconnector);
    } catch (error) {
      if (this.#closed) return;
      const message = `cannot link to ${formatAddress(reconnector.address)}: ${messageOf(error)}`;
      if (error instanceof JobReactorError) this.#options.refused?.(new JobReactorError(error.code, message));
      // It is usual that nothing listens yet, since apps and nodes start in any order.
      const { code } = error as NodeJS.ErrnoException;
      if (code === 'ECONNREFUSED' || code === 'ECONNRESET') this.#options.log.debug(message);
      // `refused` may have closed us.
      else if (!this.#closed) this.#warn(message);
    }
  }

  /** `reconnector` is what dialled the socket, and is absent if the peer did. */
  #shakeHands(socket: Socket, reconnector?: Reconnector): Promise<void> {
    this.#unownedSockets.add(socket);
    socket.once('close', () => this.#unownedSockets.delete(socket));
    const host: HandshakeHost = {
      identity: this.#options.identity,
      secret: this.#options.security.secret,
      sessionIdWith: (peer) => this.#sessionsByPeerId.get(peer.id)?.id,
      admit: (peer) => this.#options.admit?.(peer),
      opened: (channel, peer, sessionId) => {
        if (this.#wantsConnection(peer, sessionId)) this.#attach(channel, peer, sessionId, reconnector?.address);
        else channel.close();
        this.#unownedSockets.delete(socket);
        reconnector?.reached(this.#sessionsByPeerId.get(peer.id));
      },
      openedForHeartbeats: (channel, sessionId) => this.#hearHeartbeats(channel, sessionId),
    };
    return shakeHands(new SocketChannel(socket), reconnector ? 'initiator' : 'responder', host);
  }

  #wantsConnection(peer: Identity, sessionId: string): boolean {
    const known = this.#sessionsByPeerId.get(peer.id);
    // A peer in this process is joined to us already, and has only dialled our port as well.
    if (this.#closed || known?.local) return false;
    return !this.#refusesNewSessions || known?.id === sessionId;
  }

  #hearHeartbeats(channel: Channel, sessionId: string): void {
    const session = this.sessions.find(({ id }) => id === sessionId);
    if (!session) return channel.close();
    channel.listen({
      frame: () => (session.over ? channel.close() : session.heardHeartbeat()),
      closed() {},
    });
  }

  /** Gives the channel to the session that it resumes, or starts a new session on it. */
  #attach(channel: Channel, peer: Identity, id: string, dialled?: Address): Session {
    const known = this.#sessionsByPeerId.get(peer.id);
    if (known?.id === id) {
      known.attach(channel, dialled);
      return known;
    }
    known?.end('it started a new session');
    return new Session({ id, peer, channel, dialled, createHandler: (opened) => this.#register(opened) });
  }

  /** Lists a new session, before our owner hears of it and until it ends. Returns its handler. */
  #register(session: Session): SessionHandler {
    this.#sessionsByPeerId.set(session.peer.id, session);
    const handler = this.#options.opened(session);
    return {
      message: (message) => handler.message(message),
      tick: () => handler.tick?.(),
      ended: (reason) => {
        this.#sessionsByPeerId.delete(session.peer.id);
        handler.ended(reason);
      },
    };
  }

  /** Logs each message at most once a minute, since a peer that is refused tries again twice a second. */
  #warn(message: string): void {
    const now = performance.now();
    if (now - (this.#lastWarnedAt.get(message) ?? -Infinity) < MINUTE) return;
    if (this.#lastWarnedAt.size >= MAX_REMEMBERED_WARNINGS) this.#lastWarnedAt.clear();
    this.#lastWarnedAt.set(message, now);
    this.#options.log.warn(message);
  }
}
