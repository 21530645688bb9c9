// Turns args or a result of any size into a tree, or one line, that is small enough to send and draw.
import { types } from 'node:util';
import { entriesOf, REDACTED, type Redaction } from './redaction.ts';
import type { ValueTree, ValueBranch, ValueLeaf } from './views.ts';

interface Limits {
  /** In the whole tree. */
  entries: number;
  entriesPerContainer: number;
  /** In the whole tree. */
  characters: number;
  charactersPerString: number;
  /** How many items of a Buffer or a typed array are shown. */
  bytes: number;
}

const PAGE_LIMITS: Limits = {
  entries: 2000,
  entriesPerContainer: 200,
  characters: 100_000,
  charactersPerString: 10_000,
  bytes: 16,
};
const LINE_LIMITS: Limits = { entries: 24, entriesPerContainer: 8, characters: 400, charactersPerString: 60, bytes: 0 };
const MAX_LINE = 200;
/** A string gets this much even when the characters are spent, so that short fields after a long one still show. */
const MIN_STRING = 60;

export function truncate(text: string, max: number): string {
  return text.length > max ? `${text.slice(0, max).toWellFormed()}…` : text;
}

function binary(value: NodeJS.TypedArray, max: number): string {
  const isBuffer = Buffer.isBuffer(value);
  const label = `${isBuffer ? 'Buffer' : value[Symbol.toStringTag]}(${value.length.toLocaleString('en')})`;
  const head = [...value.subarray(0, max)].map((each) => (isBuffer ? each.toString(16).padStart(2, '0') : each));
  return head.length === 0 ? label : `${label} ${head.join(' ')}${value.length > max ? ' …' : ''}`;
}

function leaf(value: unknown, limits: Limits): ValueLeaf {
  if (typeof value === 'string') return { kind: 'string', text: value };
  if (typeof value === 'number') return { kind: 'number', text: Object.is(value, -0) ? '-0' : String(value) };
  if (typeof value === 'bigint') return { kind: 'number', text: `${value}n` };
  if (types.isDate(value)) return { kind: 'special', text: `Date(${value.toJSON() ?? 'invalid'})` };
  if (types.isTypedArray(value)) return { kind: 'special', text: binary(value, limits.bytes) };
  return { kind: types.isRegExp(value) ? 'special' : 'keyword', text: String(value) };
}

function emptyBranch(value: object): ValueBranch {
  if (Array.isArray(value)) return { kind: 'array', entries: [], more: value.length };
  if (types.isSet(value)) return { kind: 'array', label: `Set(${value.size})`, entries: [], more: value.size };
  if (types.isMap(value)) return { kind: 'object', label: `Map(${value.size})`, entries: [], more: value.size };
  if (!(value instanceof Error)) return { kind: 'object', entries: [], more: Object.keys(value).length };
  return {
    kind: 'object',
    label: truncate(value.name, MIN_STRING),
    entries: [],
    more: [...entriesOf(value)!].length,
  };
}

/** Breadth first, so that one huge field does not crowd out those beside it. */
function toTree(root: unknown, redaction: Redaction, limits: Limits): ValueTree {
  let { entries, characters } = limits;
  const pending: Array<[ValueBranch, NonNullable<ReturnType<typeof entriesOf>>]> = [];

  function visit(value: unknown): ValueTree {
    const children = entriesOf(value);
    if (children) {
      const branch = emptyBranch(value as object);
      pending.push([branch, children]);
      return branch;
    }
    const { kind, text } = leaf(value, limits);
    const whole = kind === 'keyword' ? text : redaction.scrub(text);
    const kept = Math.min(whole.length, limits.charactersPerString, Math.max(characters, MIN_STRING));
    characters -= kept;
    return { kind, text: whole.slice(0, kept).toWellFormed(), more: whole.length - kept || undefined };
  }

  function keyText(key: unknown): string {
    if (typeof key === 'string') return truncate(redaction.scrub(key), MIN_STRING);
    // A Map's key may be any value, another Map included; one level of it is enough to tell keys apart.
    return limits === LINE_LIMITS && entriesOf(key) ? '{…}' : truncate(preview(key, redaction), MIN_STRING);
  }

  const top = visit(root);
  for (const [branch, children] of pending) {
    for (const [key, value] of children) {
      if (branch.entries.length >= limits.entriesPerContainer || entries <= 0) break;
      entries--;
      branch.more--;
      branch.entries.push({
        key: branch.kind === 'object' ? keyText(key) : undefined,
        value: redaction.hides(key) ? { kind: 'redacted', text: REDACTED } : visit(value),
      });
    }
  }
  return top;
}

function toLine(tree: ValueTree): string {
  if (!('entries' in tree)) {
    const text = tree.more ? `${tree.text}…` : tree.text;
    return tree.kind === 'string' ? JSON.stringify(text) : text;
  }
  const parts = tree.entries.map(({ key, value }) => (key === undefined ? toLine(value) : `${key}: ${toLine(value)}`));
  const inside = [...parts, ...(tree.more > 0 ? ['…'] : [])].join(', ');
  const body = tree.kind === 'array' ? `[${inside}]` : inside ? `{ ${inside} }` : '{}';
  return tree.label ? `${tree.label} ${body}` : body;
}

export function valueTree(value: unknown, redaction: Redaction): ValueTree {
  return toTree(value, redaction, PAGE_LIMITS);
}

export function preview(value: unknown, redaction: Redaction): string {
  return truncate(toLine(toTree(value, redaction, LINE_LIMITS)), MAX_LINE);
}
