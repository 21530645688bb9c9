import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onCleanup } from './cleanup.ts';

export type Direction = 'toServer' | 'toClient';

/** A proxy in front of a loopback port. Point the client at `proxy.address`, then break the link. */
export async function startProxy(targetPort: number): Promise<FaultyProxy> {
  const proxy = new FaultyProxy(targetPort);
  await proxy.listen();
  onCleanup(() => proxy.close());
  return proxy;
}

export class FaultyProxy {
  port = 0;
  address = '';
  /** Connections let through so far. */
  connections = 0;
  /** Bytes passed on so far, over all connections. */
  readonly bytes: Record<Direction, number> = { toServer: 0, toClient: 0 };

  /** Replies are held for this many milliseconds each, and keep their order. */
  lag = 0;

  readonly #server = createServer({ noDelay: true }, (client) => this.#accept(client));
  readonly #targetPort: number;
  /** Each open socket, with the direction of what is read from it. */
  readonly #sockets = new Map<Socket, Direction>();
  readonly #stalled = new Set<Direction>();
  #refusing = false;
  #fuse: { direction: Direction; left: number; blown: () => void } | undefined;

  constructor(targetPort: number) {
    this.#targetPort = targetPort;
  }

  async listen(): Promise<void> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
    this.address = `127.0.0.1:${this.port}`;
  }

  /** Closes the open connections. A client may reconnect at once. */
  drop(): void {
    for (const socket of this.#sockets.keys()) socket.destroy();
  }

  /** Closes the open connections, and every new one until `heal`. */
  cut(): void {
    this.#refusing = true;
    this.drop();
  }

  /** Passes `bytes` more in one direction, then closes the connection with the next byte. It may reconnect at once. */
  cutAfter(bytes: number, direction: Direction): Promise<void> {
    return new Promise((blown) => (this.#fuse = { direction, left: bytes, blown }));
  }

  /** Connections stay open and pass nothing, in one direction or both, until `heal`. No byte is lost. */
  stall(direction?: Direction): void {
    for (const each of direction ? [direction] : (['toServer', 'toClient'] as const)) this.#stalled.add(each);
    for (const [socket, reads] of this.#sockets) if (this.#stalled.has(reads)) socket.pause();
  }

  heal(): void {
    this.#refusing = false;
    this.#fuse = undefined;
    this.#stalled.clear();
    for (const socket of this.#sockets.keys()) socket.resume();
  }

  async close(): Promise<void> {
    this.cut();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  #accept(client: Socket): void {
    if (this.#refusing) return void client.destroy();
    this.connections++;
    const server = connect({ host: '127.0.0.1', port: this.#targetPort, noDelay: true });
    this.#forward(client, server, 'toServer');
    this.#forward(server, client, 'toClient');
  }

  #forward(from: Socket, to: Socket, direction: Direction): void {
    this.#sockets.set(from, direction);
    from.on('error', () => {});
    from.on('close', () => {
      this.#sockets.delete(from);
      to.destroySoon();
    });
    const pass = (chunk: Buffer) => {
      const fuse = this.#fuse?.direction === direction ? this.#fuse : undefined;
      const passed = fuse ? chunk.subarray(0, fuse.left) : chunk;
      this.bytes[direction] += passed.length;
      if (!to.write(passed)) from.pause();
      if (!fuse) return;
      fuse.left -= passed.length;
      if (passed.length === chunk.length) return;
      this.#fuse = undefined;
      from.destroy();
      fuse.blown();
    };
    let lagging: Promise<void> | undefined;
    from.on('data', (chunk: Buffer) => {
      if (direction === 'toServer' || (this.lag === 0 && !lagging)) return pass(chunk);
      lagging = Promise.all([lagging, sleep(this.lag)]).then(() => pass(chunk));
    });
    to.on('drain', () => this.#stalled.has(direction) || from.resume());
    if (this.#stalled.has(direction)) from.pause();
  }
}
