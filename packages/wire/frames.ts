// The unit of bytes on a link. A frame is a header of 13 bytes, then its body:
//
//   u32 length of the body | u8 kind | u32 number of this packet | u32 number of the last packet received
import { JobReactorError } from '../core/index.ts';

const HEADER_BYTES = 13;
/** The largest body before the peer has proved itself. */
const MAX_HANDSHAKE_BYTES = 4096;
/** The largest body after that. A larger packet is cut into several frames. */
export const MAX_FRAME_BYTES = 2 ** 20;

/** A packet travels as any number of `part` frames and then a `lastPart`. A `ping` has no body. */
export const Kind = { handshake: 1, part: 2, lastPart: 3, ping: 4 } as const;

export interface Frame {
  kind: number;
  /** The number of the packet that it is part of. */
  number: number;
  /** The number of the last packet that its sender has received, which acknowledges all up to that. */
  received: number;
  body: Buffer;
}

/** `problem` is about the peer, as in "it skipped a packet". */
export function protocolError(problem: string): JobReactorError {
  return new JobReactorError('PROTOCOL', problem);
}

export function encodeFrame(kind: number, number: number, received: number, body?: Uint8Array): Buffer {
  const length = body?.length ?? 0;
  const frame = Buffer.allocUnsafe(HEADER_BYTES + length);
  frame.writeUInt32BE(length, 0);
  frame[4] = kind;
  frame.writeUInt32BE(number, 5);
  frame.writeUInt32BE(received, 9);
  if (body) frame.set(body, HEADER_BYTES);
  return frame;
}

/** Cuts a byte stream into frames. It refuses an oversized one from its header, before buffering any of its body. */
export class FrameReader {
  /** The largest body that it accepts. */
  limit: number;
  #chunks: Buffer[] = [];
  #bufferedBytes = 0;

  constructor(limit = MAX_HANDSHAKE_BYTES) {
    this.limit = limit;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#bufferedBytes += chunk.length;
  }

  /** The next frame, if all of it has arrived. */
  next(): Frame | undefined {
    if (this.#bufferedBytes < HEADER_BYTES) return undefined;
    const header = this.#firstChunk(HEADER_BYTES);
    const length = header.readUInt32BE(0);
    const kind = header[4]!;
    if (kind < Kind.handshake || kind > Kind.ping)
      throw protocolError('it does not speak our protocol; check the port, and that both ends agree on tls');
    if (length > this.limit) throw protocolError(`it sent a frame of ${length} bytes, and the limit is ${this.limit}`);
    const size = HEADER_BYTES + length;
    if (this.#bufferedBytes < size) return undefined;

    const bytes = this.#firstChunk(size);
    if (bytes.length === size) this.#chunks.shift();
    else this.#chunks[0] = bytes.subarray(size);
    this.#bufferedBytes -= size;
    return {
      kind,
      number: bytes.readUInt32BE(5),
      received: bytes.readUInt32BE(9),
      body: bytes.subarray(HEADER_BYTES, size),
    };
  }

  /** Returns the first chunk, having joined the others to it if it is shorter than `size`. */
  #firstChunk(size: number): Buffer {
    if (this.#chunks[0]!.length < size) this.#chunks = [Buffer.concat(this.#chunks, this.#bufferedBytes)];
    return this.#chunks[0]!;
  }
}
