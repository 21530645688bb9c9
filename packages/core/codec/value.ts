// Args, results and step values are sent and stored as text: plain JSON where that is exact, else `!` and tagged JSON.
import { JobReactorError } from '../errors.ts';
import { MAX_DEPTH, tag, tooLarge, untag } from './tagged.ts';

/** An encoded value. It has no raw control character, so a tab or a newline can set it apart from other text. */
export type Payload = string;

/** Counts down as `isPlainJson` walks a value, so that a huge one is refused before its text is built. */
let bytesLeft = 0;

/** Whether JSON holds the value exactly. Also false once the value is sure to be too large. */
function isPlainJson(value: unknown, depth: number): boolean {
  if (typeof value === 'string') {
    bytesLeft -= value.length + 1;
    return bytesLeft >= 0;
  }
  bytesLeft--;
  if (bytesLeft < 0) return false;
  if (typeof value === 'number') return Number.isFinite(value) && !Object.is(value, -0);
  if (typeof value === 'boolean' || value === null) return true;
  if (typeof value !== 'object' || depth >= MAX_DEPTH) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    for (const item of value as unknown[]) if (!isPlainJson(item, depth + 1)) return false;
    return true;
  }
  if (prototype !== Object.prototype) return false;
  for (const key in value) {
    bytesLeft -= key.length;
    if (!isPlainJson((value as Record<string, unknown>)[key], depth + 1)) return false;
  }
  return true;
}

/** Throws unless `decode` would return an equal value. `name` is what an error calls the value, as in `args.user`. */
export function encode(value: unknown, name: string, maxBytes: number): Payload {
  if (value === undefined) return '';
  bytesLeft = maxBytes;
  const payload = isPlainJson(value, 0) ? JSON.stringify(value) : `!${JSON.stringify(tag(value, name, maxBytes))}`;
  // A UTF-16 unit is at most three bytes, so most payloads need no counting. A short one is counted all the same, for
  // speed: counting flattens the rope of pieces that `JSON.stringify` returns, before the garbage collector moves each.
  const countsBytes = payload.length < 1024 || payload.length * 3 > maxBytes;
  if (countsBytes && Buffer.byteLength(payload) > maxBytes) throw tooLarge(name, maxBytes);
  return payload;
}

export function decode(payload: Payload | undefined): unknown {
  if (!payload) return undefined;
  try {
    return payload.startsWith('!') ? untag(JSON.parse(payload.slice(1))) : JSON.parse(payload);
  } catch {
    // The parser's own message quotes the text, which may be args.
    throw new JobReactorError('JOB_UNREADABLE', 'a stored value cannot be decoded: it is damaged, or not ours');
  }
}

/** The same text for equal values, in whatever order their keys were set. */
export function canonical(payload: Payload): string {
  if (!payload) return '';
  return JSON.stringify(JSON.parse(payload.replace(/^!/, '')), (_, value: unknown) =>
    typeof value === 'object' && value !== null && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).toSorted(([a], [b]) => (a < b ? -1 : 1)))
      : value,
  );
}
