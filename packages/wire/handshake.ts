// Four JSON frames open a link. Nothing else is decoded until they have passed.
//
//   dialler: greeting ▸ listener: greeting ▸ dialler: proof ▸ listener: proof, or a refusal
//
// The dialler proves itself first, so that a stranger who connects learns nothing to guess the secret from.
import { createHmac, timingSafeEqual } from 'node:crypto';
import { type ErrorCode, isRecord, JobReactorError, printable, randomId } from '../core/index.ts';
import type { SocketChannel } from './channel.ts';
import { encodeFrame, Kind, MAX_FRAME_BYTES, protocolError } from './frames.ts';

export const PROTOCOL = 1;
export const HANDSHAKE_DEADLINE = 5000;

/** A client is a `jr` command that reaches memory nodes through a distributor. */
export type Role = 'node' | 'distributor' | 'client';

export interface Identity {
  role: Role;
  id: string;
  name: string;
}

export interface HandshakeHost {
  identity: Identity;
  secret: string | undefined;
  /** The session that we have with this peer. */
  sessionWith(peer: Identity): string | undefined;
  /** Throws to turn the peer away. */
  admit(peer: Identity): void;
  /** Called in the same turn as the last frame, so that no later frame is missed. */
  opened(channel: SocketChannel, peer: Identity, session: string): void;
  /** Whether a thread may vouch for this session's node on this channel. */
  vouch(channel: SocketChannel, session: string): boolean;
}

type Fields = Record<string, unknown>;
const REFUSALS: ErrorCode[] = ['AUTH_FAILED', 'VERSION_MISMATCH', 'NAME_TAKEN', 'PROTOCOL'];

export function handshakeFrame(fields: Fields): Buffer {
  return encodeFrame(Kind.handshake, 0, 0, Buffer.from(JSON.stringify(fields)));
}

function parse(kind: number, body: Buffer): Fields {
  let fields: unknown;
  try {
    fields = JSON.parse(body.toString());
  } catch {}
  if (kind !== Kind.handshake || !isRecord(fields)) throw protocolError('its handshake is malformed');
  if (fields.refused === undefined) return fields;
  const code = REFUSALS.find((each) => each === fields.refused) ?? 'PROTOCOL';
  throw new JobReactorError(code, typeof fields.message === 'string' ? printable(fields.message) : code);
}

function readGreeting(
  { protocol, role, id, name, nonce, secured }: Fields,
  us: HandshakeHost,
): Identity & { nonce: string } {
  if (protocol !== PROTOCOL) {
    const theirs = typeof protocol === 'number' ? protocol : 'unknown';
    throw new JobReactorError(
      'VERSION_MISMATCH',
      `one end speaks protocol ${theirs} and the other protocol ${PROTOCOL}; upgrade the older`,
    );
  }
  if (typeof id !== 'string' || !/^\w{1,64}$/.test(id) || typeof name !== 'string' || typeof nonce !== 'string')
    throw protocolError('its greeting is malformed');
  if (us.identity.role === 'distributor' ? role !== 'node' && role !== 'client' : role !== 'distributor') {
    throw protocolError('a link joins a node and a distributor, and these two are not such a pair; check the address');
  }
  if (secured !== (us.secret !== undefined))
    throw new JobReactorError('AUTH_FAILED', 'only one end has a secret; give both the same one');
  return { role: role as Role, id, name, nonce };
}

function mac(secret: string | undefined, side: string, nonces: string[]): string {
  return secret === undefined
    ? ''
    : createHmac('sha256', secret)
        .update(JSON.stringify([side, ...nonces]))
        .digest('hex');
}

function checkProof(given: unknown, wanted: string): void {
  const [a, b] = [Buffer.from(typeof given === 'string' ? given : '?'), Buffer.from(wanted)];
  if (a.length !== b.length || !timingSafeEqual(a, b))
    throw new JobReactorError('AUTH_FAILED', 'the secrets of the two ends differ');
}

/** Each `yield` waits for the next frame. */
type Steps = Generator<void, void, Fields>;

function* dial(channel: SocketChannel, us: HandshakeHost, greeting: Fields, nonce: string): Steps {
  channel.write(handshakeFrame(greeting));
  const peer = readGreeting(yield, us);
  const nonces = [nonce, peer.nonce];
  channel.write(handshakeFrame({ proof: mac(us.secret, 'dialler', nonces), session: us.sessionWith(peer) }));
  const { proof, session } = yield;
  checkProof(proof, mac(us.secret, 'listener', nonces));
  if (typeof session !== 'string') throw protocolError('its handshake is malformed');
  us.admit(peer);
  open(channel, us, peer, session);
}

function* answer(channel: SocketChannel, us: HandshakeHost, greeting: Fields, nonce: string): Steps {
  const first = yield;
  if (typeof first.vouch === 'string') {
    if (!us.vouch(channel, first.vouch)) channel.fail();
    return;
  }
  const peer = readGreeting(first, us);
  channel.write(handshakeFrame(greeting));
  const nonces = [peer.nonce, nonce];
  const { proof, session: theirs } = yield;
  checkProof(proof, mac(us.secret, 'dialler', nonces));
  us.admit(peer);
  const ours = us.sessionWith(peer);
  const session = ours !== undefined && ours === theirs ? ours : randomId(22);
  channel.write(handshakeFrame({ proof: mac(us.secret, 'listener', nonces), session }));
  open(channel, us, peer, session);
}

function open(channel: SocketChannel, us: HandshakeHost, { role, id, name }: Identity, session: string): void {
  channel.reader.limit = MAX_FRAME_BYTES;
  us.opened(channel, { role, id, name }, session);
}

/** Settles once the channel is handed over or closed. */
export function shakeHands(channel: SocketChannel, side: 'dialler' | 'listener', us: HandshakeHost): Promise<void> {
  const nonce = randomId(22);
  const greeting = { protocol: PROTOCOL, ...us.identity, nonce, secured: us.secret !== undefined };
  const steps = (side === 'dialler' ? dial : answer)(channel, us, greeting, nonce);
  let deadline: NodeJS.Timeout;
  return new Promise<void>((resolve, reject) => {
    deadline = setTimeout(() => channel.fail(new Error('the handshake took too long')), HANDSHAKE_DEADLINE).unref();
    channel.onClose = (error) => reject(error ?? new Error('the connection closed during the handshake'));
    channel.onFrame = ({ kind, body }) => {
      try {
        if (steps.next(parse(kind, body)).done) resolve();
      } catch (error) {
        if (error instanceof JobReactorError)
          channel.write(handshakeFrame({ refused: error.code, message: error.message }));
        channel.close(true);
        reject(error);
      }
    };
    steps.next();
  }).finally(() => clearTimeout(deadline));
}
