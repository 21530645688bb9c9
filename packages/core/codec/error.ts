// Errors as text. A failure must always be storable, so unlike `encode`, this drops what it cannot keep and never
// throws. Credentials are masked on the way in.
import { show } from '../check/messages.ts';
import { maskField, maskText } from './credentials.ts';
import { decode, encode, type Payload } from './value.ts';
import type { ErrorCode } from '../errors.ts';
import { isRecord } from '../util/is-record.ts';
import { reviveError } from './revive-error.ts';
import { isError } from './tagged.ts';

/** The JSON of an `ErrorRecord`. */
export type ErrorText = string;

interface ErrorRecord {
  name: string;
  message: string;
  stack?: string;
  code?: string | number;
  cause?: ErrorRecord;
  /** Its other fields. */
  fields?: Record<string, Payload>;
}

const MAX_TEXT = 16_384;
/** Text is masked before it is cut, with this much more, so that the cut cannot leave half a URL's password. */
const MASKED_BEYOND_CUT = 2048;
const MAX_FIELDS = 16;
const MAX_CAUSES = 5;

/** What was thrown may be anything, even a proxy or an object whose getters throw. */
function orUndefined<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Whatever was thrown, as an Error. */
export function toError(thrown: unknown): Error {
  if (orUndefined(() => isError(thrown))) return thrown as Error;
  const { message, code } = orUndefined(() => (isRecord(thrown) ? { ...thrown } : undefined)) ?? {};
  const ownText = typeof thrown === 'string' ? thrown : message;
  const text = typeof ownText === 'string' ? ownText : `${show(thrown)} was thrown`;
  return reviveError(code === undefined ? { message: text } : { message: text, code });
}

function maskedStart(text: string, length: number): string {
  return maskText(text.slice(0, length + MASKED_BEYOND_CUT)).slice(0, length);
}

/** The first encoding bounds the work, and makes a copy, so that the error itself is left as it was. */
function encodeField(key: string, value: unknown): Payload {
  return encode(maskField(key, decode(encode(value, key, MAX_TEXT))), key, 2 * MAX_TEXT);
}

function toRecord(error: Error, depth: number): ErrorRecord {
  const read = (key: string): unknown => orUndefined(() => Reflect.get(error, key));
  const text = (key: string): string | undefined => {
    const whole = orUndefined(() => read(key)?.toString());
    return typeof whole === 'string' ? maskedStart(whole, MAX_TEXT) : undefined;
  };
  const record: ErrorRecord = { name: text('name') ?? 'Error', message: text('message') ?? '', stack: text('stack') };
  const code = read('code');
  const cause = read('cause');
  if (code !== undefined) record.code = typeof code === 'number' ? code : text('code');
  if (depth < MAX_CAUSES && orUndefined(() => isError(cause))) record.cause = toRecord(cause as Error, depth + 1);

  // A cause that is not an error is kept as a field.
  for (const key of new Set([...Object.keys(error).slice(0, MAX_FIELDS), 'cause'])) {
    if (key in record) continue;
    const payload = orUndefined(() => encodeField(key, read(key)));
    if (!payload) continue;
    record.fields ??= {};
    record.fields[key] = payload;
  }
  return record;
}

function fromRecord({ cause, fields = {}, ...plain }: ErrorRecord): Error {
  const extra = Object.fromEntries(Object.entries(fields).map(([key, payload]) => [key, decode(payload)]));
  return reviveError({ ...extra, ...plain, ...(cause && { cause: fromRecord(cause) }) });
}

export function encodeError(thrown: unknown): ErrorText {
  return JSON.stringify(toRecord(toError(thrown), 0));
}

export function decodeError(text: ErrorText): Error {
  return (
    orUndefined(() => fromRecord(JSON.parse(text) as ErrorRecord)) ?? new Error('the stored error cannot be decoded')
  );
}

/** A copy of what was thrown that is safe to log whole. It has only the fields that could be stored. */
export function withoutCredentials(thrown: unknown): unknown {
  if (orUndefined(() => isError(thrown))) return decodeError(encodeError(thrown));
  if (typeof thrown === 'string') return maskText(thrown);
  if (typeof thrown !== 'object' || thrown === null) return thrown;
  const fields = orUndefined(() => Object.entries(thrown)) ?? [];
  const copy = (key: string, value: unknown): unknown =>
    typeof value === 'string' ? maskField(key, value) : orUndefined(() => decode(encodeField(key, value)));
  if (Array.isArray(thrown)) return copy('error', thrown);
  return Object.fromEntries(fields.map(([key, value]) => [key, copy(key, value)]));
}

/** An error with no stack, for a failure that storage decides on, such as an expiry. */
export function errorText(code: ErrorCode, message: string): ErrorText {
  return JSON.stringify({ name: 'JobReactorError', code, message });
}

/** One short line, for the list of a job's attempts. */
export function summarize(error: Error): string {
  return maskedStart(orUndefined(() => `${error.name}: ${error.message}`) ?? 'Error', 300).toWellFormed();
}

/** A result that could not be encoded is stored as `?` and the reason, so that its job still counts as completed. */
export function lostResult(reason: unknown): Payload {
  return `?${encodeError(reason)}`;
}

/** Throws the reason if the result was lost. */
export function decodeResult(payload: Payload | undefined): unknown {
  if (payload?.startsWith('?')) throw decodeError(payload.slice(1));
  return decode(payload);
}

/** For readers that go on without a value that is lost or damaged. */
export function decodeOrUndefined(payload: Payload | undefined): unknown {
  return orUndefined(() => decodeResult(payload));
}

/** An error as a log field. Its other fields stay out, since they often hold a request or the args. */
export function loggable(thrown: unknown): { error: Pick<ErrorRecord, 'name' | 'message' | 'stack' | 'code'> } {
  const { name, message, stack, code } = toRecord(toError(thrown), MAX_CAUSES);
  return { error: { name, message, stack, code } };
}
