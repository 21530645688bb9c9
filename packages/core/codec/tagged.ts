// JSON for values that JSON cannot hold, such as a Date or a Map: each becomes `{ "$": kind, "v": content }`.
// value.ts turns to this when plain JSON would not be exact.
import { types } from 'node:util';
import { JobReactorError } from '../errors.ts';
import { reviveError } from './revive-error.ts';

export const MAX_DEPTH = 100;

const TYPED_ARRAYS = {
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
};

export function tooLarge(name: string, maxBytes: number): JobReactorError {
  const advice = 'store the data elsewhere and pass a reference, or raise maxPayloadBytes';
  return new JobReactorError('PAYLOAD_TOO_LARGE', `${name} is over ${maxBytes} bytes when encoded; ${advice}`);
}

export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/** Also true of an object from another realm, such as a test runner's sandbox. */
function isPlain(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype === null || (Object.getPrototypeOf(prototype) === null && prototype.constructor?.name === 'Object');
}

/** An instance of a subclass would arrive without its fields and methods. */
function extendsCollection(value: object): boolean {
  const base = Array.isArray(value) ? 'Array' : types.isMap(value) ? 'Map' : types.isSet(value) ? 'Set' : undefined;
  return base !== undefined && (Object.getPrototypeOf(value) as object | null)?.constructor.name !== base;
}

/** One key of a path in a message: `.name`, or `["odd name"]`. */
function pathSegment(key: string | number): string {
  return typeof key === 'string' && /^[a-z_$][\w$]{0,60}$/i.test(key)
    ? `.${key}`
    : `[${JSON.stringify(key).slice(0, 60)}]`;
}

/** Returns a value that JSON can hold, and that `untag` turns back. `name` is what an error calls `root`. */
export function tag(root: unknown, name: string, maxBytes: number): unknown {
  const path: Array<string | number> = [];
  const ancestors: unknown[] = [];
  let bytesLeft = maxBytes;

  function refuse(problem: string): never {
    throw new JobReactorError('INVALID_VALUE', `${name}${path.map(pathSegment).join('')} ${problem}`);
  }

  function spend(bytes: number): void {
    bytesLeft -= bytes;
    if (bytesLeft < 0) throw tooLarge(name, maxBytes);
  }

  function visitChild(key: string | number, value: unknown): unknown {
    path.push(key);
    const tagged = visit(value);
    path.pop();
    return tagged;
  }

  function visitFields(entries: Array<[string, unknown]>): object {
    const tagged = entries.map(([key, value]) => {
      spend(key.length);
      return [key, visitChild(key, value)];
    });
    return Object.fromEntries(tagged) as object;
  }

  function visit(value: unknown): unknown {
    spend(typeof value === 'string' ? value.length + 1 : 1);
    if (value === undefined) return { $: 'undefined' };
    if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
    if (typeof value === 'bigint') return { $: 'BigInt', v: String(value) };
    if (typeof value === 'number') {
      if (Object.is(value, -0)) return { $: 'Number', v: '-0' };
      return Number.isFinite(value) ? value : { $: 'Number', v: String(value) };
    }
    if (typeof value !== 'object') refuse(`is a ${typeof value}, which cannot be stored; pass plain data`);
    if (ancestors.includes(value)) refuse('is a cycle: it refers to an object that contains it');
    if (ancestors.length >= MAX_DEPTH) refuse(`is nested more than ${MAX_DEPTH} deep`);
    ancestors.push(value);
    const tagged = visitObject(value);
    ancestors.pop();
    return tagged;
  }

  function visitObject(value: object): unknown {
    if (extendsCollection(value)) return visitOther(value);
    if (Array.isArray(value)) return Array.from(value, (item, index) => visitChild(index, item));
    if (types.isDate(value)) return { $: 'Date', v: value.toJSON() };
    if (types.isRegExp(value)) return { $: 'RegExp', v: [value.source, value.flags] };
    if (types.isSet(value)) return { $: 'Set', v: Array.from(value, (item, index) => visitChild(index, item)) };
    if (types.isMap(value)) {
      const pair = ([key, item]: [unknown, unknown], index: number): unknown[] => {
        return [visitChild(index, key), visitChild(typeof key === 'string' ? key : index, item)];
      };
      return { $: 'Map', v: Array.from(value, pair) };
    }
    if (types.isTypedArray(value) && Object.hasOwn(TYPED_ARRAYS, value[Symbol.toStringTag])) {
      spend(value.byteLength);
      const bytes = Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64');
      return { $: Buffer.isBuffer(value) ? 'Buffer' : value[Symbol.toStringTag], v: bytes };
    }
    if (isError(value)) {
      const parts = ['name', 'message', 'stack', 'code', 'cause'].map((key): [string, unknown] => [
        key,
        Reflect.get(value, key),
      ]);
      return { $: 'Error', v: visitFields(parts.filter(([, part]) => part !== undefined)) };
    }
    return visitOther(value);
  }

  function visitOther(value: object): unknown {
    if ('toJSON' in value && typeof value.toJSON === 'function') return visit(value.toJSON());
    if (!isPlain(value)) {
      refuse(`is an instance of ${value.constructor?.name || 'a class'}; pass plain data, or give it a toJSON method`);
    }
    const object = visitFields(Object.entries(value));
    // An object with a `$` of its own is wrapped, so that it is not taken for a tag.
    return Object.hasOwn(object, '$') ? { $: 'Object', v: object } : object;
  }

  return visit(root);
}

function untagFields(object: object): Record<string, unknown> {
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [key, untag(value)]));
}

export function untag(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(untag);
  if (!Object.hasOwn(value, '$')) return untagFields(value);
  const { $: kind, v } = value as { $: string; v: never };
  switch (kind) {
    case 'undefined':
      return undefined;
    case 'Number':
      return Number(v);
    case 'BigInt':
      return BigInt(v);
    case 'Date':
      return new Date(v ?? Number.NaN);
    case 'RegExp':
      return new RegExp(v[0], v[1]);
    case 'Set':
      return new Set(untag(v) as unknown[]);
    case 'Map':
      return new Map(untag(v) as Array<[unknown, unknown]>);
    case 'Object':
      return untagFields(v);
    case 'Error':
      return reviveError(untagFields(v));
    case 'Buffer':
      return Buffer.from(v, 'base64');
    default:
      if (!Object.hasOwn(TYPED_ARRAYS, kind)) throw new Error(`unknown tag ${kind}`);
      // Copied, because a pooled Buffer need not start on a boundary that wider elements can use.
      return new TYPED_ARRAYS[kind as 'Int8Array'](Uint8Array.from(Buffer.from(v, 'base64')).buffer);
  }
}
