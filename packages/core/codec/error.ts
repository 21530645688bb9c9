// Errors as text. A failure must always be storable, so unlike `encode`, this drops what it cannot keep and never
// throws.
import { show } from '../check/messages.ts';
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

function toRecord(error: Error, depth: number): ErrorRecord {
  const read = (key: string): unknown => orUndefined(() => Reflect.get(error, key));
  const text = (key: string): string | undefined => orUndefined(() => read(key)?.toString().slice(0, MAX_TEXT));
  const record: ErrorRecord = { name: text('name') ?? 'Error', message: text('message') ?? '', stack: text('stack') };
  const code = read('code');
  const cause = read('cause');
  if (code !== undefined) record.code = typeof code === 'number' ? code : text('code');
  if (depth < MAX_CAUSES && orUndefined(() => isError(cause))) record.cause = toRecord(cause as Error, depth + 1);

  // A cause that is not an error is kept as a field.
  for (const key of new Set([...Object.keys(error).slice(0, MAX_FIELDS), 'cause'])) {
    if (key in record) continue;
    const payload = orUndefined(() => encode(read(key), key, MAX_TEXT));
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

/** An error with no stack, for a failure that storage decides on, such as an expiry. */
export function errorText(code: ErrorCode, message: string): ErrorText {
  return JSON.stringify({ name: 'JobReactorError', code, message });
}

/** One short line, for the list of a job's attempts. */
export function summarize(error: Error): string {
  return (orUndefined(() => `${error.name}: ${error.message}`) ?? 'Error').slice(0, 300).toWellFormed();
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
