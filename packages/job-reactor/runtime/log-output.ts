// Standard output for the default logger. A line is written at once if the reader has room, so that a crash loses none.
// If not, it waits in a bounded buffer: a node that blocked on its log would stop all its jobs, and yet keep its lease.
import { writeSync } from 'node:fs';

const MAX_BUFFERED_BYTES = 8 * 2 ** 20;
const RETRY_AFTER = 10;
/** An exiting process gives up on a reader that has taken nothing for this long. */
const EXIT_PATIENCE = 2000;

/** Only a pipe, a socket or a terminal has a handle, and only on the main thread. */
type StandardStream = { fd?: number; isTTY?: boolean; _handle?: { setBlocking?(blocking: boolean): void } };

/** Returns how many of the bytes were taken. Throws if they never will be. */
function writeWithoutBlocking(stream: StandardStream, fd: number, bytes: Buffer): number {
  // Node has no public way to ask for this. It is set for each write, since a child process that inherits the stream
  // turns blocking back on. On Windows, a write that does not block cannot be made on the descriptor.
  // oxlint-disable-next-line no-underscore-dangle
  const handle = process.platform === 'win32' ? undefined : stream._handle;
  handle?.setBlocking?.(false);
  try {
    return writeSync(fd, bytes);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EAGAIN') return 0;
    throw error;
  } finally {
    // Node's own writes to a terminal are meant to block.
    if (stream.isTTY) handle?.setBlocking?.(true);
  }
}

export class LogOutput {
  /** Lines that were never written, since the process began. */
  dropped = 0;

  readonly #reportDropped: (count: number) => void;
  /** The lines that wait, from `#next` on. The first may be the rest of one that is partly written. */
  #lines: Buffer[] = [];
  #next = 0;
  #bufferedBytes = 0;
  #reported = 0;
  #retry: NodeJS.Timeout | undefined;
  #isExiting = false;

  /** `reportDropped` is called once the reader has caught up, and may write a line. */
  constructor(reportDropped: (count: number) => void) {
    this.#reportDropped = reportDropped;
    process.once('exit', () => this.#flushAtExit());
  }

  write(line: string): void {
    if (this.#bufferedBytes >= MAX_BUFFERED_BYTES) this.#flush();
    if (this.#bufferedBytes >= MAX_BUFFERED_BYTES) {
      this.dropped++;
      return;
    }
    const bytes = Buffer.from(line);
    this.#lines.push(bytes);
    this.#bufferedBytes += bytes.length;
    // Another listener for `exit` may log after ours has run.
    if (this.#isExiting) this.#flushAtExit();
    else this.#flush();
  }

  /** Writes all that the reader has room for. Each line is one write, so that those of several processes do not mix. */
  #flush(): void {
    // `console.log` may be part of the way through a line of its own.
    const isOurTurn = this.#isExiting || process.stdout.fd === undefined || !process.stdout.writableLength;
    const isCaughtUp = isOurTurn && this.#writeLines();
    if (this.#next > this.#lines.length / 2) {
      this.#lines = this.#lines.slice(this.#next);
      this.#next = 0;
    }
    if (this.#bufferedBytes > 0) this.#retryLater();
    if (isCaughtUp && this.dropped > this.#reported) this.#reportDropped(this.#takeUnreported());
  }

  /** Returns whether the last line was written. */
  #writeLines(): boolean {
    let isWritten = false;
    while (this.#next < this.#lines.length) {
      const line = this.#lines[this.#next]!;
      let taken = line.length;
      try {
        taken = writeWithoutBlocking(process.stdout, 1, line);
        isWritten = true;
      } catch {
        // The reader has gone, or the disk is full.
        this.dropped++;
        isWritten = false;
      }
      this.#bufferedBytes -= taken;
      if (taken < line.length) {
        this.#lines[this.#next] = line.subarray(taken);
        return false;
      }
      this.#next++;
    }
    return isWritten;
  }

  #retryLater(): void {
    if (this.#retry) return;
    this.#retry = setTimeout(() => {
      this.#retry = undefined;
      this.#flush();
    }, RETRY_AFTER).unref();
  }

  #takeUnreported(): number {
    const count = this.dropped - this.#reported;
    this.#reported = this.dropped;
    return count;
  }

  /** No timer runs any more, so this does block, for as long as the reader keeps taking lines. */
  #flushAtExit(): void {
    this.#isExiting = true;
    const sleeper = new Int32Array(new SharedArrayBuffer(4));
    let waited = 0;
    while (this.#bufferedBytes > 0 && waited < EXIT_PATIENCE) {
      const before = this.#bufferedBytes;
      this.#flush();
      waited = this.#bufferedBytes < before ? 0 : waited + RETRY_AFTER;
      if (waited > 0) Atomics.wait(sleeper, 0, 0, RETRY_AFTER);
    }
    if (this.#bufferedBytes > 0) this.#giveUp();
  }

  #giveUp(): void {
    this.dropped += this.#lines.length - this.#next;
    this.#lines = [];
    this.#next = 0;
    this.#bufferedBytes = 0;
    try {
      writeWithoutBlocking(process.stderr, 2, Buffer.from(`job-reactor: ${droppedMessage(this.#takeUnreported())}\n`));
    } catch {
      // There is nowhere left to say it.
    }
  }
}

export function droppedMessage(count: number): string {
  return `${count} log lines were dropped, since standard output did not take them`;
}
