import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { RequestSizes } from './request-sizes.mjs';

/** @import { AddressInfo, Socket } from 'node:net' */

/** A loopback proxy that stands for the network between two processes. */
export class Link {
  #server = createServer({ noDelay: true }, (client) => this.#accept(client));
  /** @type {Set<Socket>} */
  #sockets = new Set();
  #target;
  /** @type {'up' | 'severed' | 'stalled'} */
  #state = 'up';
  #bytesUntilCut = Infinity;
  #bytesPerSecond = Infinity;
  #maxRequestBytes = Infinity;
  #isToRedis;

  /**
   * @param {number} port
   * @param {boolean} isToRedis
   */
  constructor(port, isToRedis) {
    this.#isToRedis = isToRedis;
    this.#target = port;
  }

  /** @param {number} port */
  static async to(port, isToRedis = false) {
    const link = new Link(port, isToRedis);
    await once(link.#server.listen(0, '127.0.0.1'), 'listening');
    return link;
  }

  get address() {
    const { port } = /** @type {AddressInfo} */ (this.#server.address());
    return `127.0.0.1:${port}`;
  }

  /**
   * Passes this many more bytes, and closes the connection that carries the next.
   * @param {number} bytes
   */
  cutAfter(bytes) {
    this.#bytesUntilCut = bytes;
  }

  /** Closes every connection, and each new one. */
  sever() {
    this.#state = 'severed';
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Connections stay open and pass nothing. */
  stall() {
    this.#state = 'stalled';
    for (const socket of this.#sockets) socket.pause();
  }

  /**
   * Each connection passes about this much in each direction.
   * @param {number} bytesPerSecond
   */
  slowTo(bytesPerSecond) {
    this.#bytesPerSecond = bytesPerSecond;
  }

  /**
   * Closes a connection to Redis that carries a larger command, as some hosts do.
   * @param {number} bytes
   */
  capRequests(bytes) {
    this.#maxRequestBytes = bytes;
  }

  heal() {
    this.#bytesPerSecond = Infinity;
    this.#maxRequestBytes = Infinity;
    this.#state = 'up';
    this.#bytesUntilCut = Infinity;
    for (const socket of this.#sockets) socket.resume();
  }

  close() {
    this.sever();
    this.#server.close();
  }

  /** @param {Socket} client */
  #accept(client) {
    if (this.#state === 'severed') return void client.destroy();
    const server = connect({ host: '127.0.0.1', port: this.#target, noDelay: true });
    this.#forward(client, server, this.#isToRedis ? new RequestSizes() : undefined);
    this.#forward(server, client);
  }

  /**
   * @param {Socket} from
   * @param {Socket} to
   * @param {RequestSizes} [requests]
   */
  #forward(from, to, requests) {
    this.#sockets.add(from);
    from.on('error', () => {});
    from.on('close', () => {
      this.#sockets.delete(from);
      to.destroySoon();
    });
    from.on('data', (/** @type {Buffer} */ chunk) => {
      if (requests && requests.read(chunk) > this.#maxRequestBytes) return void from.destroy();
      if (this.#bytesPerSecond < Infinity) this.#pauseFor(from, (1000 * chunk.length) / this.#bytesPerSecond);
      to.write(chunk.subarray(0, Math.min(this.#bytesUntilCut, chunk.length)));
      this.#bytesUntilCut -= chunk.length;
      if (this.#bytesUntilCut >= 0) return;
      this.#bytesUntilCut = Infinity;
      from.destroy();
    });
    if (this.#state === 'stalled') from.pause();
  }

  /**
   * @param {Socket} socket
   * @param {number} ms
   */
  #pauseFor(socket, ms) {
    socket.pause();
    setTimeout(() => this.#state === 'stalled' || socket.resume(), ms);
  }
}
