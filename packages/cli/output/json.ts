import { types } from 'node:util';
import { printable } from '../../core/index.ts';

/** Args and results may hold values that `JSON.stringify` would drop, or throw on. */
function replacer(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (Buffer.isBuffer(original)) return original.toString('base64');
  if (typeof value === 'bigint' || types.isRegExp(value)) return String(value);
  if (typeof value === 'number' && !Number.isFinite(value)) return String(value);
  if (types.isMap(value) || types.isSet(value) || types.isTypedArray(value)) return [...value];
  if (!(value instanceof Error)) return value;
  const { name, message, code, stack, cause } = value as NodeJS.ErrnoException;
  return { name, message, code, stack, cause };
}

/** JSON on one line. The control characters that JSON leaves bare are escaped too, so it is safe for a terminal. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value, replacer) ?? 'null');
}
