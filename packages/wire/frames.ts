// A frame is a header of 13 bytes, then its body:
//
//   u32 length of the body | u8 kind | u32 number of this packet | u32 number of the last packet received
import { JobReactorError } from '../core/index.ts';

const HEADER_BYTES = 13;
/** Before the peer has proved itself, and after. A larger packet is cut into several frames. */
const MAX_HANDSHAKE_BYTES = 4096;
export const MAX_FRAME_BYTES = 2 ** 20;

export const Kind = { handshake: 1, part: 2, lastPart: 3, ping: 4 } as const;

export interface Frame {
  kind: number;
  number: number;
  received: number;
  body: Buffer;
}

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

/** Cuts a byte stream into frames. It refuses an oversized one from its header, before holding any of its body. */
export class FrameReader {
  limit = MAX_HANDSHAKE_BYTES;
  #chunks: Buffer[] = [];
  #held = 0;

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#held += chunk.length;
  }

  next(): Frame | undefined {
    if (this.#held < HEADER_BYTES) return undefined;
    const header = this.#gather(HEADER_BYTES);
    const length = header.readUInt32BE(0);
    const kind = header[4]!;
    if (kind < Kind.handshake || kind > Kind.ping)
      throw protocolError('it does not speak our protocol; check the port, and that both ends agree on tls');
    if (length > this.limit) throw protocolError(`it sent a frame of ${length} bytes, and the limit is ${this.limit}`);
    const size = HEADER_BYTES + length;
    if (this.#held < size) return undefined;

    const bytes = this.#gather(size);
    if (bytes.length === size) this.#chunks.shift();
    else this.#chunks[0] = bytes.subarray(size);
    this.#held -= size;
    return {
      kind,
      number: bytes.readUInt32BE(5),
      received: bytes.readUInt32BE(9),
      body: bytes.subarray(HEADER_BYTES, size),
    };
  }

  #gather(size: number): Buffer {
    if (this.#chunks[0]!.length < size) this.#chunks = [Buffer.concat(this.#chunks, this.#held)];
    return this.#chunks[0]!;
  }
}
