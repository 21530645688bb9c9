import * as fc from 'fast-check';
import { Packr } from 'msgpackr';
import { describe, expect, it } from 'vitest';
import { encodeFrame, FrameReader, Kind, MAX_FRAME_BYTES } from '../../dist/wire/frames.js';
import { decodePacket, encodePacket } from '../../dist/wire/packet.js';
import { range, startSite } from '../faults/support.ts';
import { RawPeer } from '../support/raw-peer.ts';
import { freePort, until } from '../support/index.ts';

const seed = 7411;
const packr = new Packr({ useRecords: false, variableMapSize: true });
const pack = (value: unknown) => Buffer.from(packr.pack(value));

const spec = { name: 'quick', queue: 'default', priority: 0 };
const step = { label: 'first', index: 0, state: 'completed', startedAt: 1, value: '1' };
const status = {
  state: 'retrying',
  failures: 1,
  dueAt: 1,
  hasSteps: true,
  watchers: [{ to: 'app', ticket: 'ticket' }],
  attempts: [{ attempt: 1, node: 'a', startedAt: 1, finishedAt: 2, error: 'failed' }],
};
const plain = { id: 'plain', spec, args: '{"key":"plain"}' };
const travelled = { ...plain, id: 'travelled', enqueuedAt: 1, status, steps: [step] };
const member = (id: string, links: object) => ({ ...plain, id, spec: { ...spec, flow: 'flow' }, links });
const flow = [
  member('first', { needs: [], gates: [], feeds: [['second', 0]], dependents: 1 }),
  member('second', { needs: ['first'], gates: [[1, 0, -1]], feeds: [], dependents: 0 }),
];
const helloOf = (name: string) => ({
  type: 'hello',
  profile: { id: name, name, jobs: [{ name: 'other' }], concurrency: 1, lease: 15_000, retryJobsAtStart: true },
  storage: { identity: name, shared: false, shards: 1 },
});
const MESSAGES: any[] = [
  { type: 'jobs', number: 1, jobs: [plain, travelled], token: { sender: 'app', number: 1 } },
  { type: 'jobs', number: 2, jobs: flow, flow: true },
  { type: 'ack', shard: 0, stamps: [1] },
  { type: 'sync' },
  { type: 'recall', id: 'plain' },
  { type: 'disown', ids: ['plain'] },
  helloOf('fuzzed'),
  { type: 'receipt', number: 0, receipt: { duplicates: [[0, 'twin']] } },
  { type: 'slots', free: 3 },
  { type: 'notices', shard: 0, notices: [{ stamp: 1, to: 'app', ticket: 't', id: 'plain', state: 'completed' }] },
  {
    type: 'changes',
    started: ['plain'],
    copies: [travelled, ...flow],
    statuses: [['travelled', status]],
    steps: [['travelled', step]],
    gates: [['second', 0, [0, 0, -1]]],
    dropped: ['plain'],
  },
  { type: 'leaving' },
  { type: 'returned', jobs: [travelled, ...flow] },
  { type: 'call', number: 1, method: 'enqueue', args: [], jobs: [plain] },
  { type: 'call', number: 2, method: 'source', args: [0, 'command', [[{ type: 'cancel', id: 'plain' }]]] },
  { type: 'answer', number: 1, value: [true] },
];
const packetOf = (message: any) => Buffer.from(encodePacket([message]));

const pathsIn = (value: any): string[][] =>
  typeof value === 'object' && value
    ? Object.keys(value).flatMap((key) => [[key], ...pathsIn(value[key]).map((rest) => [key, ...rest])])
    : [];

/** A good message, as it is on the wire, with one value swapped for another. */
const withWrongValue = fc
  .constantFrom(
    ...MESSAGES.flatMap((message) => pathsIn(packr.unpack(packetOf(message))).map((path) => ({ message, path }))),
  )
  .chain(({ message, path }) =>
    fc.constantFrom<unknown>(undefined, null, true, -1, 0, 7, 0.5, NaN, '', 'text', [], [null], {}).map((value) => {
      const packet = packr.unpack(packetOf(message));
      path.slice(0, -1).reduce((inner, key) => inner[key], packet)[path.at(-1)!] = value;
      return { packet: pack(packet), what: `${message.type}: ${path.join('.')} = ${fc.stringify(value)}` };
    }),
  );

const withWrongBytes = fc
  .tuple(fc.constantFrom(...MESSAGES), fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 }))
  .map(([message, changes]) => {
    const packet = packetOf(message);
    for (const [at, byte] of changes) packet[at % packet.length] = byte;
    return packet;
  });

/** `[{ type: 'answer', number: 1, value }]`, with the value given as MessagePack. */
const answerWith = (value: Buffer) =>
  Buffer.concat([pack([{ type: 'answer', number: 1, value: 0 }]).subarray(0, -1), value]);
const nested = (depth: number) => answerWith(Buffer.concat([Buffer.alloc(depth, 0x91), Buffer.from([0])]));
const header = (length: number, kind: number) => {
  const frame = encodeFrame(kind, 1, 0);
  frame.writeUInt32BE(length);
  return frame;
};

function orRefusal<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    expect(error).toMatchObject({ code: 'PROTOCOL' });
    return undefined;
  }
}

function framesIn(stream: Buffer, cuts: number[]) {
  const reader = new FrameReader();
  const ends = [...cuts.map((cut) => cut % (stream.length + 1)).toSorted((a, b) => a - b), stream.length];
  const frames = [];
  for (const [index, end] of ends.entries()) {
    reader.push(stream.subarray(ends[index - 1] ?? 0, end));
    for (let frame; (frame = reader.next());) frames.push(frame);
  }
  return frames;
}

describe('the frame reader', () => {
  const u32 = fc.nat(2 ** 32 - 1);
  const body = fc.uint8Array({ maxLength: 60 }).map((bytes) => Buffer.from(bytes));
  const frames = fc.array(
    fc.record({ kind: fc.constantFrom(...Object.values(Kind)), number: u32, received: u32, body }),
  );
  const streamOf = (all: any[]) => Buffer.concat(all.map((f) => encodeFrame(f.kind, f.number, f.received, f.body)));

  it('gives the same frames wherever the stream is split', () => {
    const property = fc.property(frames, fc.array(fc.nat()), (sent, cuts) => {
      expect(framesIn(streamOf(sent), cuts)).toEqual(sent);
    });
    fc.assert(property, { seed, numRuns: 300 });
  });

  it('refuses a damaged stream, or gives only frames that are in it', () => {
    const property = fc.property(frames, fc.nat(), fc.nat(255), fc.array(fc.nat()), (sent, at, byte, cuts) => {
      const stream = streamOf(sent);
      stream[at % stream.length] = byte;
      const read = streamOf(orRefusal(() => framesIn(stream, cuts)) ?? []);
      expect(read.equals(stream.subarray(0, read.length))).toBe(true);
    });
    fc.assert(property, { seed, numRuns: 1000 });
  });
});

describe('the message parser', () => {
  it('gives back each kind of message as it was sent', () => {
    expect(decodePacket(encodePacket(MESSAGES))).toEqual(MESSAGES);
  });

  it('does not keep the room that a large packet took', () => {
    const large = encodePacket([{ type: 'recall', id: 'x'.repeat(10_000_000) }]);
    expect(encodePacket([{ type: 'sync' }]).buffer.byteLength).toBeLessThan(100_000);
    expect(decodePacket(large)).toEqual([{ type: 'recall', id: 'x'.repeat(10_000_000) }]);
  });

  it('skips the messages of a later version, and accepts its fields', () => {
    const packet = pack([{ type: 'novelty' }, { type: 'constructor' }, { type: 'slots', free: 1, novelty: true }]);
    expect(decodePacket(packet)).toMatchObject([{ type: 'slots', free: 1 }]);
  });

  it.each([
    ['random bytes', fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes))],
    ['random values', fc.uint8Array({ maxLength: 12 }).map((bytes) => answerWith(Buffer.from(bytes)))],
    ['damaged bytes', withWrongBytes],
    ['wrong values', withWrongValue.map(({ packet }) => packet)],
    ['nesting', fc.integer({ min: 1, max: 10_000 }).map(nested), 100],
  ])('answers %s with a refusal, or with messages that can be sent on', (_, packets, numRuns = 1000) => {
    const property = fc.property(packets, (packet) => {
      encodePacket(orRefusal(() => decodePacket(packet)) ?? []);
      // Nothing of one packet stays behind to spoil the next.
      expect(decodePacket(packetOf(MESSAGES[0]))).toEqual([MESSAGES[0]]);
    });
    fc.assert(property, { seed, numRuns });
  });

  it('refuses a value that contains itself', () => {
    const value: unknown[] = [];
    value.push(value);
    const packet = new Packr({ useRecords: false, structuredClone: true }).pack([{ type: 'answer', number: 1, value }]);
    expect(() => decodePacket(packet)).toThrow(expect.objectContaining({ code: 'PROTOCOL' }));
  });

  it('keeps what a packet holds out of its error', () => {
    const packet = Buffer.concat([pack([{ type: 'sync', args: 'private' }]), Buffer.from([0])]);
    expect(() => decodePacket(packet)).toThrow(/^it sent a packet that cannot be decoded$/);
  });
});

describe.each(['an app', 'a listening node'])('%s', (end) => {
  async function start() {
    const listen = await freePort();
    const site = await startSite({}, { nodes: `127.0.0.1:${listen}` });
    const node = await site.node('a', { args: ['--listen', `127.0.0.1:${listen}`] });
    const port = end === 'an app' ? site.port : listen;
    const lost: string[] = [];
    site.app.on('node:disconnected', ({ name }) => lost.push(name));
    return {
      site,
      port,
      enter: () => new RawPeer(port).enter(end === 'an app' ? 'node' : 'distributor'),
      async expectUnharmed() {
        expect(await site.app.call('quick', { key: 'after' }, { node: 'a', strictNode: true })).toBe('after');
        expect(lost).not.toContain('a');
        expect(node.logs.filter(({ msg }) => /uncaught|unhandled|storage failed/.test(msg))).toEqual([]);
      },
    };
  }

  it('closes only the link that sends an oversized, deeply nested or malformed frame', async () => {
    const { enter, expectUnharmed } = await start();
    const packetFrame = (packet: Buffer) => encodeFrame(Kind.lastPart, 1, 0, packet);
    const frames = {
      oversized: header(MAX_FRAME_BYTES + 1, Kind.lastPart),
      'of no known kind': header(0, 9),
      'a second handshake': encodeFrame(Kind.handshake, 0, 0, Buffer.from('{}')),
      'out of turn': encodeFrame(Kind.lastPart, 5, 0, packetOf({ type: 'sync' })),
      empty: header(0, Kind.lastPart),
      'nested 1,000 deep': packetFrame(nested(1000)),
      'nested 500,000 deep': packetFrame(nested(500_000)),
      'a list that claims four billion items': packetFrame(answerWith(Buffer.from('ddffffffff', 'hex'))),
      'no list': packetFrame(pack({ type: 'sync' })),
      'a wrong field': packetFrame(pack([{ type: 'slots', free: -1 }])),
      'unreadable options': packetFrame(pack([{ type: 'returned', jobs: ['id', '{', '{}', null, null] }])),
    };

    const peers = await Promise.all(Object.values(frames).map(enter));
    const bystander = await enter();
    Object.values(frames).forEach((frame, index) => peers[index]!.socket.write(frame));

    const open = () => Object.keys(frames).filter((_, index) => !peers[index]!.closed);
    await expect.poll(open, { timeout: 8000 }).toEqual([]);
    expect(bystander.closed).toBe(false);
    await expectUnharmed();
  });

  it('outlives callers whose handshakes are noise', async () => {
    const { port, expectUnharmed } = await start();
    const fields = fc.dictionary(
      fc.constantFrom('protocol', 'role', 'id', 'name', 'nonce', 'secured', 'vouch', 'refused', 'message'),
      fc.jsonValue({ maxDepth: 1 }),
    );

    const peers = range(200).map(() => new RawPeer(port));
    fc.sample(fields, { seed, numRuns: 100 }).forEach((each, index) => peers[index]!.greet(each));
    fc.sample(fc.uint8Array({ minLength: 13 }), { seed, numRuns: 100 }).forEach((bytes, index) =>
      peers[100 + index]!.socket.write(bytes),
    );
    for (const { socket } of peers) socket.end();

    await until(() => peers.every(({ closed }) => closed));
    await expectUnharmed();
  });

  // An error that escapes in the app, which is this process, fails the run.
  it('outlives peers that send messages with wrong values and then go', async () => {
    const { enter, expectUnharmed } = await start();
    const samples = fc.sample(withWrongValue, { seed, numRuns: 500 });

    while (samples.length > 0) {
      const visits = samples.splice(0, 50).map(async ({ packet }) => {
        const peer = await enter();
        peer.send(packetOf(helloOf(peer.id)));
        peer.send(packet);
        peer.send(packetOf({ type: 'bye' }));
        await peer.shutOut();
      });
      await Promise.all(visits);
    }

    await expectUnharmed();
  }, 120_000);
});
