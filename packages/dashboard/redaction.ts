// Hides chosen fields, and their values wherever else the same job repeats them, as an error message often does.
import { types } from 'node:util';

export const REDACTED = '[redacted]';

/** Shorter values, such as `1` or `yes`, turn up everywhere by chance. */
const MIN_SECRET_LENGTH = 4;
const MAX_SECRETS = 200;
/** Only this much of the start of a longer value is searched for. */
const MAX_SECRET_LENGTH = 10_000;

/** The entries of a container, each with its key where it has one. Undefined for anything else. */
export function entriesOf(value: unknown): Iterable<readonly [key: unknown, value: unknown]> | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  if (Array.isArray(value) || types.isSet(value)) return unkeyed(value);
  if (types.isMap(value)) return value;
  if (value instanceof Error) {
    const keys = ['message', 'code', 'cause', 'stack'].filter((key) => key in value);
    return keys.map((key) => [key, Reflect.get(value, key)]);
  }
  return types.isDate(value) || types.isRegExp(value) || types.isTypedArray(value) ? undefined : Object.entries(value);
}

function* unkeyed(items: Iterable<unknown>): Iterable<[undefined, unknown]> {
  for (const item of items) yield [undefined, item];
}

function textOf(leaf: unknown): string {
  return types.isDate(leaf) ? (leaf.toJSON() ?? '') : String(leaf);
}

/** The redaction of one job. */
export class Redaction {
  readonly #fields: ReadonlySet<string>;
  /** The values of the hidden fields, as text. */
  readonly #secrets: string[];

  /** `fields` are in lower case, and `values` are all that the job holds. */
  constructor(fields: ReadonlySet<string>, values: unknown[]) {
    this.#fields = fields;
    const secrets = new Set<string>();
    if (fields.size > 0) this.#collect(values, false, secrets);
    // The longest first, or a secret that contains another would be only partly hidden.
    this.#secrets = [...secrets].toSorted((a, b) => b.length - a.length);
  }

  hides(key: unknown): boolean {
    return typeof key === 'string' && this.#fields.has(key.toLowerCase());
  }

  scrub(text: string): string {
    for (const secret of this.#secrets) text = text.replaceAll(secret, REDACTED);
    return text;
  }

  /** Whether the value, once redacted, contains `wanted`, which is in lower case. */
  shows(value: unknown, wanted: string): boolean {
    const entries = entriesOf(value);
    if (!entries) {
      return (
        value !== undefined && !types.isTypedArray(value) && this.scrub(textOf(value)).toLowerCase().includes(wanted)
      );
    }
    for (const [key, entry] of entries) {
      if (this.shows(key, wanted) || (!this.hides(key) && this.shows(entry, wanted))) return true;
    }
    return false;
  }

  #collect(value: unknown, hidden: boolean, secrets: Set<string>): void {
    for (const [key, entry] of entriesOf(value) ?? []) {
      if (secrets.size >= MAX_SECRETS) return;
      this.#collect(key, false, secrets);
      this.#collect(entry, hidden || this.hides(key), secrets);
    }
    if (!hidden || !(typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint')) return;
    const secret = String(value).slice(0, MAX_SECRET_LENGTH).toWellFormed();
    if (secret.length < MIN_SECRET_LENGTH) return;
    // An error may quote it as it stands in JSON or in a URL.
    secrets.add(secret).add(JSON.stringify(secret).slice(1, -1)).add(encodeURIComponent(secret));
  }
}
