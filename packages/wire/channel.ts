import type { Socket } from 'node:net';
import { type Frame, FrameReader } from './frames.ts';

/** Frames in both directions, until it closes. Whoever is using it sets the two handlers. */
export interface Channel {
  onFrame: (frame: Frame) => void;
  onClose: (error?: Error) => void;
  /** The peer's host; absent within one process. */
  readonly host: string | undefined;
  write(frame: Buffer): void;
  /** With `flush`, what has been written is sent first. `onClose` is not called. */
  close(flush?: boolean): void;
}

const ignore = (): void => {};

export class SocketChannel implements Channel {
  onFrame: (frame: Frame) => void = ignore;
  onClose: (error?: Error) => void = ignore;
  readonly reader = new FrameReader();
  readonly #socket: Socket;
  #closed = false;

  constructor(socket: Socket) {
    this.#socket = socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    socket.on('error', (error) => this.fail(error));
    socket.on('close', () => this.fail());
  }

  get host(): string {
    return this.#socket.remoteAddress ?? '';
  }

  write(frame: Buffer): void {
    if (!this.#closed) this.#socket.write(frame);
  }

  close(flush = false): void {
    if (this.#closed) return;
    this.#closed = true;
    if (!flush) return void this.#socket.destroy();
    // A peer that never reads must not keep the socket, or the process, alive.
    this.#socket.end().unref();
    setTimeout(() => this.#socket.destroy(), 1000).unref();
  }

  fail(error?: Error): void {
    if (this.#closed) return;
    this.close();
    this.onClose(error);
  }

  #read(chunk: Buffer): void {
    if (this.#closed) return;
    this.reader.push(chunk);
    try {
      for (let frame = this.reader.next(); frame && !this.#closed; frame = this.reader.next()) this.onFrame(frame);
    } catch (error) {
      this.fail(error as Error);
    }
  }
}

/** One end of a pair within a process, with no socket. */
export class LocalChannel implements Channel {
  onFrame: (frame: Frame) => void = ignore;
  onClose: (error?: Error) => void = ignore;
  readonly host = undefined;
  readonly #reader = new FrameReader();
  #other!: LocalChannel;
  #closed = false;

  static pair(): [LocalChannel, LocalChannel] {
    const [a, b] = [new LocalChannel(), new LocalChannel()];
    [a.#other, b.#other] = [b, a];
    a.#reader.limit = b.#reader.limit = Infinity;
    return [a, b];
  }

  write(frame: Buffer): void {
    const other = this.#other;
    queueMicrotask(() => {
      if (other.#closed) return;
      other.#reader.push(frame);
      other.onFrame(other.#reader.next()!);
    });
  }

  close(): void {
    const other = this.#other;
    this.#closed = true;
    queueMicrotask(() => {
      if (other.#closed) return;
      other.#closed = true;
      other.onClose();
    });
  }
}
