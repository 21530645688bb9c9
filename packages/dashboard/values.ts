// Turns a value of any size into a picture small enough to send and draw.
import { types } from 'node:util';
import { membersOf, REDACTED, type Redaction } from './redaction.ts';
import type { Shown, ShownBranch, ShownLeaf } from './views.ts';

interface Limits {
  /** In all, and in one container. */
  entries: number;
  width: number;
  /** In all, and in one string. */
  characters: number;
  string: number;
  bytes: number;
}

const PAGE: Limits = { entries: 2000, width: 200, characters: 100_000, string: 10_000, bytes: 16 };
const LINE: Limits = { entries: 24, width: 8, characters: 400, string: 60, bytes: 0 };
const MAX_LINE = 200;
/** A string gets this much even when the characters are spent, so that short fields after a long one still show. */
const MIN_STRING = 60;

export function clip(text: string, max: number): string {
  return text.length > max ? `${text.slice(0, max).toWellFormed()}…` : text;
}

function binary(value: NodeJS.TypedArray, max: number): string {
  const isBuffer = Buffer.isBuffer(value);
  const label = `${isBuffer ? 'Buffer' : value[Symbol.toStringTag]}(${value.length.toLocaleString('en')})`;
  const head = [...value.subarray(0, max)].map((each) => (isBuffer ? each.toString(16).padStart(2, '0') : each));
  return head.length === 0 ? label : `${label} ${head.join(' ')}${value.length > max ? ' …' : ''}`;
}

function leaf(value: unknown, limits: Limits): ShownLeaf {
  if (typeof value === 'string') return { kind: 'string', text: value };
  if (typeof value === 'number') return { kind: 'number', text: Object.is(value, -0) ? '-0' : String(value) };
  if (typeof value === 'bigint') return { kind: 'number', text: `${value}n` };
  if (types.isDate(value)) return { kind: 'special', text: `Date(${value.toJSON() ?? 'invalid'})` };
  if (types.isTypedArray(value)) return { kind: 'special', text: binary(value, limits.bytes) };
  return { kind: types.isRegExp(value) ? 'special' : 'keyword', text: String(value) };
}

function emptyBranch(value: object): ShownBranch {
  if (Array.isArray(value)) return { kind: 'array', entries: [], more: value.length };
  if (types.isSet(value)) return { kind: 'array', label: `Set(${value.size})`, entries: [], more: value.size };
  if (types.isMap(value)) return { kind: 'object', label: `Map(${value.size})`, entries: [], more: value.size };
  if (!(value instanceof Error)) return { kind: 'object', entries: [], more: Object.keys(value).length };
  return {
    kind: 'object',
    label: clip(value.name, MIN_STRING),
    entries: [],
    more: [...membersOf(value)!].length,
  };
}

/** Breadth first, so that one huge field does not crowd out those beside it. */
function picture(root: unknown, redaction: Redaction, limits: Limits): Shown {
  let { entries, characters } = limits;
  const pending: Array<[ShownBranch, NonNullable<ReturnType<typeof membersOf>>]> = [];

  function visit(value: unknown): Shown {
    const members = membersOf(value);
    if (members) {
      const branch = emptyBranch(value as object);
      pending.push([branch, members]);
      return branch;
    }
    const { kind, text } = leaf(value, limits);
    const whole = kind === 'keyword' ? text : redaction.scrub(text);
    const kept = Math.min(whole.length, limits.string, Math.max(characters, MIN_STRING));
    characters -= kept;
    return { kind, text: whole.slice(0, kept).toWellFormed(), more: whole.length - kept || undefined };
  }

  function keyText(key: unknown): string {
    if (typeof key === 'string') return clip(redaction.scrub(key), MIN_STRING);
    // A Map's key may be any value, another Map included; one level of it is enough to tell keys apart.
    return limits === LINE && membersOf(key) ? '{…}' : clip(preview(key, redaction), MIN_STRING);
  }

  const top = visit(root);
  for (const [branch, members] of pending) {
    for (const [key, value] of members) {
      if (branch.entries.length >= limits.width || entries-- <= 0) break;
      branch.more--;
      branch.entries.push({
        key: branch.kind === 'object' ? keyText(key) : undefined,
        value: redaction.hides(key) ? { kind: 'redacted', text: REDACTED } : visit(value),
      });
    }
  }
  return top;
}

function line(shown: Shown): string {
  if (!('entries' in shown)) {
    const text = shown.more ? `${shown.text}…` : shown.text;
    return shown.kind === 'string' ? JSON.stringify(text) : text;
  }
  const parts = shown.entries.map(({ key, value }) => (key === undefined ? line(value) : `${key}: ${line(value)}`));
  const inside = [...parts, ...(shown.more > 0 ? ['…'] : [])].join(', ');
  const body = shown.kind === 'array' ? `[${inside}]` : inside ? `{ ${inside} }` : '{}';
  return shown.label ? `${shown.label} ${body}` : body;
}

export function showValue(value: unknown, redaction: Redaction): Shown {
  return picture(value, redaction, PAGE);
}

export function preview(value: unknown, redaction: Redaction): string {
  return clip(line(picture(value, redaction, LINE)), MAX_LINE);
}
