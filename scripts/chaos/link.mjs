import { once } from 'node:events';
import { connect, createServer } from 'node:net';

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

  /** @param {number} port */
  constructor(port) {
    this.#target = port;
  }

  /** @param {number} port */
  static async to(port) {
    const link = new Link(port);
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

  heal() {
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
    this.#forward(client, server);
    this.#forward(server, client);
  }

  /**
   * @param {Socket} from
   * @param {Socket} to
   */
  #forward(from, to) {
    this.#sockets.add(from);
    from.on('error', () => {});
    from.on('close', () => {
      this.#sockets.delete(from);
      to.destroySoon();
    });
    from.on('data', (chunk) => {
      to.write(chunk.subarray(0, Math.min(this.#bytesUntilCut, chunk.length)));
      this.#bytesUntilCut -= chunk.length;
      if (this.#bytesUntilCut >= 0) return;
      this.#bytesUntilCut = Infinity;
      from.destroy();
    });
    if (this.#state === 'stalled') from.pause();
  }
}
