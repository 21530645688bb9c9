// Job ids, and the hashes that keys and shards are made from.
import { hash as cryptoHash, randomBytes } from 'node:crypto';
import * as check from '../check/index.ts';
import { show } from '../check/messages.ts';

const ALPHABET = '0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
const BASE = ALPHABET.length;

export function randomId(length = 10): string {
  return Array.from(randomBytes(length), (byte) => ALPHABET[byte % BASE]).join('');
}

const PREFIX_LENGTH = 10;
const COUNTER_LENGTH = 4;
/** The character codes of the last id. A string made from them is flat, which Maps and encoders take faster. */
const codes = Array.from({ length: PREFIX_LENGTH + COUNTER_LENGTH }, () => 0);
let counter = 0;

/**
 * A random prefix (59 bits) and a counter, so that the ids of one process sort in order. The prefix is drawn again when
 * the counter wraps. Redis stores a string of 14 characters in 16 bytes.
 */
export function newId(): string {
  if (counter === 0) codes.splice(0, PREFIX_LENGTH, ...Buffer.from(randomId(PREFIX_LENGTH)));
  let rest = counter;
  for (let at = codes.length - 1; at >= PREFIX_LENGTH; at--) {
    codes[at] = ALPHABET.charCodeAt(rest % BASE);
    rest = Math.floor(rest / BASE);
  }
  counter = (counter + 1) % BASE ** COUNTER_LENGTH;
  return String.fromCharCode.apply(null, codes);
}

/** An id that a user chose. Storage sets ids apart with tabs and newlines. */
export const jobId = check.transform(check.key, (id) => {
  if (/\p{Cc}/u.test(id)) throw new check.BadValue(`${show(id)} has a control character`);
  return id;
});

/** FNV-1a, then mixed so that the low bits are as good as the high ones. Changing it would move stored jobs' shards. */
export function hash(text: string): number {
  let h = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) h = Math.imul(h ^ text.charCodeAt(i), 0x01000193);
  h = Math.imul(h ^ (h >>> 16), 0x85ebca6b);
  h = Math.imul(h ^ (h >>> 13), 0xc2b2ae35);
  return (h ^ (h >>> 16)) >>> 0;
}

/** A short stand-in for these strings, which no others will share. */
export function digest(...parts: string[]): string {
  return cryptoHash('sha256', JSON.stringify(parts), 'base64url').slice(0, 22);
}
