// What a distributor and a node say to each other. A packet is a MessagePack array of all the messages of one tick.
import { Packr } from 'msgpackr';
import * as z from 'zod/mini';
import {
  type BatchReceipt,
  type Changes,
  type JobCopy,
  decodeSpec,
  encodeSpec,
  type ErrorText,
  isRecord,
  type JobStatus,
  type NodeProfile,
  type Notice,
  type StepRecord,
} from '../core/index.ts';
import { protocolError } from './frames.ts';
import { areCommands, isStatus, isStep } from './status-checks.ts';

export interface Hello {
  profile: NodeProfile;
  /** Not `shared` if the storage is the node's own memory. */
  storage: { identity: string; shared: boolean; shards: number };
  /** A port that answers with `word` while the node's event loop is blocked by a job. */
  keeper?: { port: number; word: string };
}

export type Message =
  // From a distributor. The jobs of a batch share a shard.
  | {
      type: 'jobs';
      number: number;
      jobs: JobCopy[];
      flow?: boolean;
      token?: { sender: string; number: number };
      /** The receipt may wait for the outcome of jobs that end at once. */
      patient?: boolean;
    }
  | { type: 'ack'; shard: number; stamps: number[] }
  | { type: 'sync' }
  | { type: 'recall'; id: string }
  /** To a memory node that was taken for dead and is back: the jobs that went elsewhere. */
  | { type: 'disown'; ids: string[] }
  /** To a memory node: the best priority among the jobs that are held for it, if there are any. */
  | { type: 'held'; priority?: number }
  // From a node.
  | ({ type: 'hello' } & Hello)
  | { type: 'receipt'; number: number; receipt: BatchReceipt }
  | { type: 'slots'; free: number }
  | { type: 'notices'; shard: number; notices: Notice[]; more?: boolean }
  | ({ type: 'changes' } & Changes)
  | { type: 'leaving' }
  | { type: 'returned'; jobs: JobCopy[] }
  // From either.
  | { type: 'call'; number: number; method: string; args: unknown[]; jobs?: JobCopy[] }
  | { type: 'answer'; number: number; value?: unknown; error?: ErrorText }
  | { type: 'bye' };

// Unless `structuredClone` is turned off, the decoder follows pointers, with which a packet could contain itself.
const packr = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true, structuredClone: false });
const MAX_KEPT_BYTES = 8 * 2 ** 20;

/** Users' values travel as text, so messages are shallow. A deep one would overflow the stack when it is sent on. */
const MAX_DEPTH = 32;

function checkDepth(value: object, depth: number): void {
  if (depth > MAX_DEPTH) throw protocolError(`it sent a message that is nested over ${MAX_DEPTH} deep`);
  if (ArrayBuffer.isView(value)) return;
  for (const item of Array.isArray(value) ? value : Object.values(value))
    if (typeof item === 'object' && item !== null) checkDepth(item as object, depth + 1);
}

const count = z.int().check(z.nonnegative());
const status = z.custom<JobStatus>(isStatus);
const step = z.custom<StepRecord>(isStep);
const gate = z.tuple([z.int(), z.int(), z.int()]);
const extras = z.object({
  status: z.optional(status),
  steps: z.optional(z.array(step)),
  links: z.optional(
    z.object({
      needs: z.array(z.string()),
      gates: z.array(gate),
      feeds: z.array(z.tuple([z.string(), count])),
      dependents: count,
    }),
  ),
});
const limits = z.object({
  concurrency: z.optional(count),
  rate: z.optional(z.object({ max: count, per: count, name: z.string() })),
});
const hello = z.object({
  profile: z.object({
    id: z.string(),
    name: z.string(),
    jobs: z.array(z.object({ name: z.string(), limits: z.optional(limits) })),
    queues: z.optional(z.array(z.string())),
    concurrency: count,
    lease: count,
  }),
  storage: z.object({ identity: z.string(), shared: z.boolean(), shards: z.int().check(z.positive(), z.lte(256)) }),
  keeper: z.optional(z.object({ port: z.int().check(z.positive(), z.lte(65_535)), word: z.string() })),
});
const receipt = z.object({
  duplicates: z.optional(z.array(z.tuple([count, z.string()]))),
  refused: z.optional(z.string()),
});
const rareChanges = z.object({
  steps: z.array(z.tuple([z.string(), step])),
  gates: z.array(z.tuple([z.string(), count, gate])),
});

// What comes with every job is checked by hand, which is several times faster.
type Fields = Record<string, unknown>;
const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && Number(value) >= 0;
const isString = (value: unknown): value is string => typeof value === 'string';
const isStringIfSet = (value: unknown): boolean => value === undefined || isString(value);
const every = (value: unknown, test: (item: never) => boolean): boolean =>
  Array.isArray(value) && (value as never[]).every(test);
const isEmptyList = (value: unknown): boolean => Array.isArray(value) && value.length === 0;
const isEmptyRecord = (value: unknown): boolean => isRecord(value) && Object.keys(value).length === 0;
const isIdAndStatus = (pair: unknown): boolean =>
  Array.isArray(pair) && pair.length === 2 && isString(pair[0]) && isStatus(pair[1]);
const isNotice = (n: Fields): boolean =>
  isRecord(n) &&
  isCount(n.stamp) &&
  isString(n.ticket) &&
  isString(n.id) &&
  isString(n.state) &&
  isStringIfSet(n.value) &&
  isStringIfSet(n.error) &&
  isStringIfSet(n.args);

/** A bad read fails only its own call, but commands share an exchange with other work. */
function isSafeCall(method: string, args: unknown[]): boolean {
  const at = method === 'source' ? args.indexOf('command') : -1;
  const rest = args[at + 1];
  return at < 0 || (Array.isArray(rest) && areCommands(rest[0]));
}

const IS_VALID: Record<Message['type'], (m: Fields) => boolean> = {
  jobs: (m) =>
    isCount(m.number) &&
    Array.isArray(m.jobs) &&
    m.jobs.length > 0 &&
    (m.token === undefined || (isRecord(m.token) && isString(m.token.sender) && isCount(m.token.number))),
  ack: (m) => isCount(m.shard) && every(m.stamps, isCount),
  disown: (m) => every(m.ids, isString),
  sync: () => true,
  recall: (m) => isString(m.id),
  held: (m) => m.priority === undefined || Number.isInteger(m.priority),
  hello: (m) => hello.safeParse(m).success,
  receipt: (m) => isCount(m.number) && (isEmptyRecord(m.receipt) || receipt.safeParse(m.receipt).success),
  slots: (m) => isCount(m.free),
  notices: (m) => isCount(m.shard) && every(m.notices, isNotice),
  changes: (m) =>
    every(m.started, isString) &&
    every(m.dropped, isString) &&
    Array.isArray(m.copies) &&
    every(m.statuses, isIdAndStatus) &&
    ([m.steps, m.gates].every(isEmptyList) || rareChanges.safeParse(m).success),
  leaving: () => true,
  returned: (m) => Array.isArray(m.jobs),
  call: (m) => isCount(m.number) && isString(m.method) && Array.isArray(m.args) && isSafeCall(m.method, m.args),
  answer: (m) => isCount(m.number) && isStringIfSet(m.error),
  bye: () => true,
};

/** Five items a job: id, spec (null if as the one before), args, enqueuedAt or null, and the rest or null. */
function packJobs(jobs: JobCopy[]): unknown[] {
  const rows: unknown[] = [];
  let previous: JobCopy | undefined;
  for (const job of jobs) {
    const { links, status: state, steps } = job;
    const spec = job.spec === previous?.spec ? null : encodeSpec(job.spec);
    rows.push(job.id, spec, job.args, job.enqueuedAt ?? null, links || state ? { links, status: state, steps } : null);
    previous = job;
  }
  return rows;
}

function unpackJobs(rows: unknown): JobCopy[] {
  if (!Array.isArray(rows) || rows.length % 5 !== 0) throw protocolError('it sent a malformed list of jobs');
  const jobs: JobCopy[] = [];
  for (let at = 0; at < rows.length; at += 5) {
    const id: unknown = rows[at];
    const args: unknown = rows[at + 2];
    const spec = isString(rows[at + 1]) ? decodeSpec(rows[at + 1] as string) : jobs.at(-1)?.spec;
    if (!spec || !isString(id) || id === '' || /[\n\t]/.test(id) || !isString(args))
      throw protocolError('it sent a malformed job');
    const job: JobCopy = { id, spec, args, enqueuedAt: isCount(rows[at + 3]) ? (rows[at + 3] as number) : undefined };
    jobs.push(rows[at + 4] === null ? job : Object.assign(job, extras.parse(rows[at + 4])));
  }
  return jobs;
}

export function encodePacket(messages: Message[]): Buffer {
  const packet = packr.pack(
    messages.map((message) => {
      if (message.type === 'changes') return { ...message, copies: packJobs(message.copies) };
      return 'jobs' in message && message.jobs ? { ...message, jobs: packJobs(message.jobs) } : message;
    }),
  );
  // The encoder's buffer never shrinks by itself, so one large packet would cost its memory for good.
  if (packet.buffer.byteLength > MAX_KEPT_BYTES) packr.useBuffer(Buffer.allocUnsafeSlow(8192));
  return packet;
}

/** Throws a `PROTOCOL` error for anything but a good packet. Messages of a later version are left out. */
export function decodePacket(packet: Buffer): Message[] {
  try {
    return (packr.unpack(packet) as Fields[]).filter((message) => {
      if (!isRecord(message) || !isString(message.type)) throw protocolError('it sent a message with no type');
      checkDepth(message, 1);
      if (!Object.hasOwn(IS_VALID, message.type)) return false;
      if (!IS_VALID[message.type as Message['type']](message))
        throw protocolError(`it sent a malformed ${message.type} message`);
      if (message.jobs !== undefined) message.jobs = unpackJobs(message.jobs);
      if (message.type === 'changes') message.copies = unpackJobs(message.copies);
      return true;
    }) as unknown as Message[];
  } catch (error) {
    // The decoder's own messages may quote the packet, which holds args.
    throw (error as { code?: string }).code === 'PROTOCOL'
      ? error
      : protocolError('it sent a packet that cannot be decoded');
  }
}
