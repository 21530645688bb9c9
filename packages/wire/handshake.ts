// Four JSON frames open a link. No packet is decoded until they have passed.
//
//   1. initiator: greeting    2. responder: greeting    3. initiator: proof    4. responder: proof
//
// A proof is an HMAC of both greetings' nonces under the shared secret. The end that dialled proves itself first, so
// that a stranger who connects learns nothing to guess the secret from. Either end may send a refusal in place of a
// frame.
//
// A connection may instead open with a single frame that names a session. It then carries only heartbeats, sent by a
// thread of a node whose event loop is blocked.
import { createHmac, timingSafeEqual } from 'node:crypto';
import * as z from 'zod/mini';
import { type ErrorCode, isRecord, JobReactorError, printable, randomId } from '../core/index.ts';
import type { SocketChannel } from './channel.ts';
import { encodeFrame, type Frame, Kind, protocolError } from './frames.ts';

export const PROTOCOL = 1;
export const HANDSHAKE_TIMEOUT = 5000;

/** A client is a `jr` command that reaches memory nodes through a distributor. */
type Role = 'node' | 'distributor' | 'client';

export interface Identity {
  role: Role;
  id: string;
  name: string;
}

/** What a handshake needs from our end of the link. */
export interface HandshakeHost {
  identity: Identity;
  secret: string | undefined;
  /** The id of the session that we already have with this peer. */
  sessionIdWith(peer: Identity): string | undefined;
  /** Throws to turn the peer away. */
  admit(peer: Identity): void;
  /** Takes the channel over. It is called as the last frame is handled, so that no later frame is missed. */
  opened(channel: SocketChannel, peer: Identity, sessionId: string): void;
  /** Takes over a channel that carries heartbeats for this session, or closes it if there is no such session. */
  openedForHeartbeats(channel: SocketChannel, sessionId: string): void;
}

type Fields = Record<string, unknown>;
type Side = 'initiator' | 'responder';

/** What each side's proof is salted with, so that one cannot be sent back as the other. Fixed by protocol 1. */
const PROOF_LABELS: Record<Side, string> = { initiator: 'dialler', responder: 'listener' };
const REFUSAL_CODES: ErrorCode[] = ['AUTH_FAILED', 'VERSION_MISMATCH', 'NAME_TAKEN', 'PROTOCOL'];

const greetingSchema = z.object({ id: z.string().check(z.regex(/^\w{1,64}$/)), name: z.string(), nonce: z.string() });

/** 131 random bits. Knowing a session's id is all that it takes to send heartbeats for it. */
export const newSecretId = (): string => randomId(22);

export function handshakeFrame(fields: Fields): Buffer {
  return encodeFrame(Kind.handshake, 0, 0, Buffer.from(JSON.stringify(fields)));
}

/** The one frame that opens a connection for heartbeats. */
export function heartbeatGreeting(sessionId: string): Buffer {
  return handshakeFrame({ vouch: sessionId });
}

function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}

/** Throws the peer's refusal, if the frame is one. */
function readFrame({ kind, body }: Frame): Fields {
  const fields = parseJson(body);
  if (kind !== Kind.handshake || !isRecord(fields)) throw protocolError('its handshake is malformed');
  if (fields.refused === undefined) return fields;
  const code = REFUSAL_CODES.find((each) => each === fields.refused) ?? 'PROTOCOL';
  throw new JobReactorError(code, typeof fields.message === 'string' ? printable(fields.message) : code);
}

function greetingFrame({ identity, secret }: HandshakeHost, nonce: string): Buffer {
  return handshakeFrame({ protocol: PROTOCOL, ...identity, nonce, secured: secret !== undefined });
}

function readGreeting(fields: Fields, host: HandshakeHost): { peer: Identity; peerNonce: string } {
  const { protocol, role, secured } = fields;
  if (protocol !== PROTOCOL) {
    const theirs = typeof protocol === 'number' ? protocol : 'unknown';
    const message = `one end speaks protocol ${theirs} and the other protocol ${PROTOCOL}; upgrade the older`;
    throw new JobReactorError('VERSION_MISMATCH', message);
  }
  const { data: greeting } = greetingSchema.safeParse(fields);
  if (!greeting) throw protocolError('its greeting is malformed');
  const peerRoles: unknown[] = host.identity.role === 'distributor' ? ['node', 'client'] : ['distributor'];
  if (!peerRoles.includes(role)) {
    throw protocolError('a link joins a node and a distributor, and these two are not such a pair; check the address');
  }
  if (secured !== (host.secret !== undefined)) {
    throw new JobReactorError('AUTH_FAILED', 'only one end has a secret; give both the same one');
  }
  return { peer: { role: role as Role, id: greeting.id, name: greeting.name }, peerNonce: greeting.nonce };
}

/** `nonces` has the initiator's first. */
function proofOf(side: Side, secret: string | undefined, nonces: string[]): string {
  if (secret === undefined) return '';
  const signed = JSON.stringify([PROOF_LABELS[side], ...nonces]);
  return createHmac('sha256', secret).update(signed).digest('hex');
}

function checkProof(given: unknown, expected: string): void {
  const givenBytes = Buffer.from(typeof given === 'string' ? given : '?');
  const expectedBytes = Buffer.from(expected);
  if (givenBytes.length !== expectedBytes.length || !timingSafeEqual(givenBytes, expectedBytes)) {
    throw new JobReactorError('AUTH_FAILED', 'the secrets of the two ends differ');
  }
}

/**
 * Each `yield` waits for the peer's next frame. With `await`, the frames that follow the last would find no listener.
 */
type Steps = Generator<void, void, Fields>;

function* initiate(channel: SocketChannel, host: HandshakeHost): Steps {
  const nonce = newSecretId();
  channel.write(greetingFrame(host, nonce));
  const { peer, peerNonce } = readGreeting(yield, host);

  const nonces = [nonce, peerNonce];
  const ourProof = proofOf('initiator', host.secret, nonces);
  channel.write(handshakeFrame({ proof: ourProof, session: host.sessionIdWith(peer) }));
  const { proof, session: sessionId } = yield;
  checkProof(proof, proofOf('responder', host.secret, nonces));
  if (typeof sessionId !== 'string') throw protocolError('its handshake is malformed');
  host.admit(peer);

  channel.allowLargeFrames();
  host.opened(channel, peer, sessionId);
}

function* respond(channel: SocketChannel, host: HandshakeHost): Steps {
  const first = yield;
  if (typeof first.vouch === 'string') {
    host.openedForHeartbeats(channel, first.vouch);
    return;
  }
  const { peer, peerNonce } = readGreeting(first, host);
  const nonce = newSecretId();
  channel.write(greetingFrame(host, nonce));

  const nonces = [peerNonce, nonce];
  const { proof, session: theirSessionId } = yield;
  checkProof(proof, proofOf('initiator', host.secret, nonces));
  host.admit(peer);
  // A session goes on only if both ends still have it.
  const ourSessionId = host.sessionIdWith(peer);
  const sessionId = ourSessionId !== undefined && ourSessionId === theirSessionId ? ourSessionId : newSecretId();
  channel.write(handshakeFrame({ proof: proofOf('responder', host.secret, nonces), session: sessionId }));

  channel.allowLargeFrames();
  host.opened(channel, peer, sessionId);
}

/** Resolves once `host` has taken the channel over. If it rejects, the channel is closed. */
export function shakeHands(channel: SocketChannel, side: Side, host: HandshakeHost): Promise<void> {
  const steps = side === 'initiator' ? initiate(channel, host) : respond(channel, host);
  const timer = setTimeout(() => channel.fail(new Error('the handshake took too long')), HANDSHAKE_TIMEOUT).unref();
  return new Promise<void>((resolve, reject) => {
    channel.listen({
      frame(frame) {
        try {
          const { done } = steps.next(readFrame(frame));
          if (done) resolve();
        } catch (error) {
          if (error instanceof JobReactorError) {
            channel.write(handshakeFrame({ refused: error.code, message: error.message }));
          }
          channel.close(true);
          reject(error);
        }
      },
      closed: (error) => reject(error ?? new Error('the connection closed during the handshake')),
    });
    steps.next();
  }).finally(() => clearTimeout(timer));
}
