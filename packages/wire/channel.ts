// A channel carries frames both ways until it closes: over a socket, or between two ends in one process.
import type { Socket } from 'node:net';
import { type Frame, FrameReader, MAX_FRAME_BYTES } from './frames.ts';

/** How long a socket that is closing may take to send what it has. */
const FLUSH_TIMEOUT = 1000;

interface ChannelListener {
  frame(frame: Frame): void;
  /** The peer closed it, or it failed. Not called after our own `close`. */
  closed(error?: Error): void;
}

export interface Channel {
  /** Both ends are in this process. */
  readonly local: boolean;
  /** A channel passes from its handshake to its session, so each listener replaces the one before. */
  listen(listener: ChannelListener): void;
  write(frame: Buffer): void;
  /** With `flush`, what has been written is sent first. */
  close(flush?: boolean): void;
}

const NO_LISTENER: ChannelListener = { frame() {}, closed() {} };

export class SocketChannel implements Channel {
  readonly local = false;
  readonly #socket: Socket;
  readonly #reader = new FrameReader();
  #listener = NO_LISTENER;
  #closed = false;

  constructor(socket: Socket) {
    this.#socket = socket;
    socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    socket.on('error', (error) => this.fail(error));
    socket.on('close', () => this.fail());
  }

  listen(listener: ChannelListener): void {
    this.#listener = listener;
  }

  /** Until the peer has proved itself, it may send only small frames. */
  allowLargeFrames(): void {
    this.#reader.limit = MAX_FRAME_BYTES;
  }

  write(frame: Buffer): void {
    if (!this.#closed) this.#socket.write(frame);
  }

  close(flush = false): void {
    if (this.#closed) return;
    this.#closed = true;
    if (flush) {
      // A peer that never reads must not keep the socket, or the process, alive.
      this.#socket.end().unref();
      setTimeout(() => this.#socket.destroy(), FLUSH_TIMEOUT).unref();
    } else {
      this.#socket.destroy();
    }
  }

  /** Closes it, and tells the listener. */
  fail(error?: Error): void {
    if (this.#closed) return;
    this.close();
    this.#listener.closed(error);
  }

  #read(chunk: Buffer): void {
    if (this.#closed) return;
    this.#reader.push(chunk);
    try {
      while (!this.#closed) {
        const frame = this.#reader.next();
        if (!frame) return;
        this.#listener.frame(frame);
      }
    } catch (error) {
      this.fail(error as Error);
    }
  }
}

interface LocalEnd {
  reader: FrameReader;
  listener: ChannelListener;
  closed: boolean;
}

const newLocalEnd = (): LocalEnd => ({ reader: new FrameReader(Infinity), listener: NO_LISTENER, closed: false });

/** One of a pair of channels within a process. Each frame reaches the other in a microtask. */
export class LocalChannel implements Channel {
  readonly local = true;
  readonly #ours: LocalEnd;
  readonly #theirs: LocalEnd;

  static pair(): [LocalChannel, LocalChannel] {
    const a = newLocalEnd();
    const b = newLocalEnd();
    return [new LocalChannel(a, b), new LocalChannel(b, a)];
  }

  private constructor(ours: LocalEnd, theirs: LocalEnd) {
    this.#ours = ours;
    this.#theirs = theirs;
  }

  listen(listener: ChannelListener): void {
    this.#ours.listener = listener;
  }

  write(frame: Buffer): void {
    const theirs = this.#theirs;
    queueMicrotask(() => {
      if (theirs.closed) return;
      theirs.reader.push(frame);
      theirs.listener.frame(theirs.reader.next()!);
    });
  }

  close(): void {
    const theirs = this.#theirs;
    this.#ours.closed = true;
    queueMicrotask(() => {
      if (theirs.closed) return;
      theirs.closed = true;
      theirs.listener.closed();
    });
  }
}
