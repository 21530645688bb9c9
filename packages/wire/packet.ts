// Messages as bytes. A packet is a MessagePack array of messages, in which each list of jobs is packed flat.
import { Packr } from 'msgpackr';
import { decodeSpec, encodeSpec, isRecord, type JobCopy } from '../core/index.ts';
import { protocolError } from './frames.ts';
import { isCount, isString, jobExtras, MESSAGE_CHECKS } from './message-checks.ts';
import type { Message } from './messages.ts';

// Unless `structuredClone` is turned off, the decoder follows pointers, with which a packet could contain itself.
const packr = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true, structuredClone: false });
const MAX_ENCODER_BUFFER_BYTES = 8 * 2 ** 20;

/** Users' values travel as text, so messages are shallow. A deep one would overflow the stack when it is sent on. */
const MAX_DEPTH = 32;

/**
 * A packed job is its id, its spec (null if that of the job before), its args, `enqueuedAt` or null, and extras or
 * null.
 */
const ITEMS_PER_JOB = 5;

function packJobs(jobs: JobCopy[]): unknown[] {
  const items: unknown[] = [];
  let previous: JobCopy | undefined;
  for (const job of jobs) {
    const { links, status, steps } = job;
    const spec = job.spec === previous?.spec ? null : encodeSpec(job.spec);
    const extras = links || status ? { links, status, steps } : null;
    items.push(job.id, spec, job.args, job.enqueuedAt ?? null, extras);
    previous = job;
  }
  return items;
}

function unpackJobs(items: unknown): JobCopy[] {
  if (!Array.isArray(items) || items.length % ITEMS_PER_JOB !== 0) {
    throw protocolError('it sent a malformed list of jobs');
  }
  const jobs: JobCopy[] = [];
  for (let at = 0; at < items.length; at += ITEMS_PER_JOB) {
    const id: unknown = items[at];
    const specText: unknown = items[at + 1];
    const args: unknown = items[at + 2];
    const enqueuedAt: unknown = items[at + 3];
    const extras: unknown = items[at + 4];
    const spec = isString(specText) ? decodeSpec(specText) : jobs.at(-1)?.spec;
    if (!spec || !isString(id) || id === '' || /[\n\t]/.test(id) || !isString(args)) {
      throw protocolError('it sent a malformed job');
    }
    const job: JobCopy = { id, spec, args, enqueuedAt: isCount(enqueuedAt) ? enqueuedAt : undefined };
    if (extras !== null) Object.assign(job, jobExtras.parse(extras));
    jobs.push(job);
  }
  return jobs;
}

function packMessage(message: Message): object {
  if (message.type === 'changes') return { ...message, copies: packJobs(message.copies) };
  return 'jobs' in message && message.jobs ? { ...message, jobs: packJobs(message.jobs) } : message;
}

function checkDepth(value: object, depth: number): void {
  if (depth > MAX_DEPTH) throw protocolError(`it sent a message that is nested over ${MAX_DEPTH} deep`);
  if (ArrayBuffer.isView(value)) return;
  for (const item of Array.isArray(value) ? value : Object.values(value)) {
    if (typeof item === 'object' && item !== null) checkDepth(item as object, depth + 1);
  }
}

/** Returns nothing for a type of message that only a later version knows. */
function unpackMessage(message: unknown): Message | undefined {
  if (!isRecord(message) || !isString(message.type)) throw protocolError('it sent a message with no type');
  checkDepth(message, 1);
  if (!Object.hasOwn(MESSAGE_CHECKS, message.type)) return undefined;
  const isValid = MESSAGE_CHECKS[message.type as Message['type']];
  if (!isValid(message)) throw protocolError(`it sent a malformed ${message.type} message`);
  if (message.jobs !== undefined) message.jobs = unpackJobs(message.jobs);
  if (message.type === 'changes') message.copies = unpackJobs(message.copies);
  return message as unknown as Message;
}

export function encodePacket(messages: Message[]): Buffer {
  const packet = packr.pack(messages.map(packMessage));
  // The encoder's buffer never shrinks by itself, so one large packet would cost its memory for good.
  if (packet.buffer.byteLength > MAX_ENCODER_BUFFER_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return packet;
}

/** Throws a `PROTOCOL` error for anything but a good packet. */
export function decodePacket(packet: Buffer): Message[] {
  try {
    const messages: Message[] = [];
    const packed: unknown = packr.unpack(packet);
    if (!Array.isArray(packed)) throw undecodable();
    for (const each of packed) {
      const message = unpackMessage(each);
      if (message) messages.push(message);
    }
    return messages;
  } catch (error) {
    // The decoder's own messages may quote the packet, which holds args.
    throw (error as { code?: string }).code === 'PROTOCOL' ? error : undecodable();
  }
}

function undecodable(): Error {
  return protocolError('it sent a packet that cannot be decoded');
}
