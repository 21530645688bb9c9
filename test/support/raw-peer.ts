// The other end of a link, frame by frame, so that a test can say what a real node or app never would.
import { randomUUID } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import { encodeFrame, type Frame, FrameReader, Kind } from '../../dist/wire/frames.js';
import { handshakeFrame, PROTOCOL } from '../../dist/wire/handshake.js';
import { onCleanup, until } from './index.ts';

export class RawPeer {
  readonly socket: Socket;
  readonly frames: Frame[] = [];
  readonly id = randomUUID().replaceAll('-', '');
  closed = false;
  #packets = 0;
  #read = 0;

  constructor(to: number | Socket) {
    const reader = Object.assign(new FrameReader(), { limit: Infinity });
    this.socket = typeof to === 'number' ? connect({ port: to, host: '127.0.0.1', noDelay: true }) : to;
    this.socket.on('error', () => {}).on('close', () => (this.closed = true));
    this.socket.on('data', (chunk: Buffer) => {
      reader.push(chunk);
      for (let frame; (frame = reader.next());) this.frames.push(frame);
    });
    onCleanup(() => this.socket.destroy());
  }

  say(fields: Record<string, unknown>): void {
    this.socket.write(handshakeFrame(fields));
  }

  greet(fields: object = {}): void {
    this.say({ protocol: PROTOCOL, role: 'node', id: this.id, name: this.id, nonce: 'n', secured: false, ...fields });
  }

  /** The next frame of the handshake. */
  async hear() {
    const { body } = await until(() => this.frames[this.#read]);
    this.#read++;
    return JSON.parse(body.toString());
  }

  /** The whole handshake, with an end that has no secret. */
  async enter(role: 'node' | 'distributor' = 'node'): Promise<this> {
    this.greet({ role });
    this.say({ proof: '' });
    await this.hear();
    await this.hear();
    return this;
  }

  send(packet: Uint8Array): void {
    this.socket.write(encodeFrame(Kind.lastPart, ++this.#packets, 0, packet));
  }

  async shutOut(timeout?: number): Promise<void> {
    await until(() => this.closed, { timeout });
  }
}
