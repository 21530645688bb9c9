// Ids, and the shard that an id belongs to.
import { hash as cryptoHash, randomBytes } from 'node:crypto';
import { type Check, invalid, key, show } from '../check/check.ts';
import { JobReactorError } from '../errors.ts';
import type { NewJob } from './record.ts';

const ALPHABET = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
const BASE = ALPHABET.length;

export function randomId(length = 10): string {
  return Array.from(randomBytes(length), (byte) => ALPHABET[byte % BASE]).join('');
}

const RANDOM = 10;
const COUNTED = 4;
/** The characters of the last id. From these an id is made in one piece, which every Map and encoder takes faster. */
const codes = Array.from({ length: RANDOM + COUNTED }, () => 0);
let count = 0;

/** Ten random characters (59 bits) and a count in four, so that one process's ids sort in order. Redis fits 14 in 16 bytes. */
export function newId(): string {
  if (count === 0) codes.splice(0, RANDOM, ...Buffer.from(randomId(RANDOM)));
  for (let at = codes.length - 1, rest = count; at >= RANDOM; at--, rest = Math.floor(rest / BASE))
    codes[at] = ALPHABET.charCodeAt(rest % BASE);
  count = (count + 1) % BASE ** COUNTED;
  return String.fromCharCode.apply(null, codes);
}

export const jobId: Check<string> = (value, path) => {
  const id = key(value, path);
  if (/\p{Cc}/u.test(id)) throw invalid(path, `${show(id)} has a control character`);
  return id;
};

/** FNV-1a, then mixed so that the low bits are as good as the high ones. Stored jobs depend on it. */
export function hash(text: string): number {
  let h = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) h = Math.imul(h ^ text.charCodeAt(i), 0x01000193);
  h = Math.imul(h ^ (h >>> 16), 0x85ebca6b);
  h = Math.imul(h ^ (h >>> 13), 0xc2b2ae35);
  return (h ^ (h >>> 16)) >>> 0;
}

export function digest(...parts: string[]): string {
  return cryptoHash('sha256', JSON.stringify(parts), 'base64url').slice(0, 22);
}

/**
 * Jobs with one pin share a shard, whatever the number of shards. An id that ends in `~` and four hex digits states
 * its pin, which is how a job follows its flow, parent, key or group and can still be found by its id alone.
 */
export function pinOf(id: string): number {
  const stated = id[id.length - 5] === '~' && /^[\da-f]{4}$/.test(id.slice(-4));
  return stated ? Number.parseInt(id.slice(-4), 16) : pinFor(id);
}

export function pinFor(text: string): number {
  return hash(text) & 0xffff;
}

export function pinnedId(pin: number): string {
  return `${newId()}~${pin.toString(16).padStart(4, '0')}`;
}

export function shardOf(id: string, shards: number): number {
  return shards === 1 ? 0 : pinOf(id) % shards;
}

/** Throws if two things about the job each demand a shard of their own. */
export function checkShardable({ id, spec }: NewJob, shards: number): void {
  if (shards === 1) return;
  const demands = [
    spec.flow !== undefined && (['a flow', pinOf(spec.flow)] as const),
    spec.parent !== undefined && (['a parent', pinOf(spec.parent)] as const),
    spec.ownId && (['id', pinOf(id)] as const),
    spec.key !== undefined && ([spec.debounce ? 'debounce' : 'unique', pinFor(spec.key)] as const),
    spec.group !== undefined && (['group', pinFor(spec.group)] as const),
  ].filter((demand) => !!demand);
  if (demands.every(([, pin]) => pin === pinOf(id))) return;
  const names = demands.map(([name]) => name).join(' and ');
  const message = `job ${show(spec.name)} has ${names}, which each pick its shard; drop one, or use shards: 1`;
  throw new JobReactorError('UNSUPPORTED', message, { id });
}
