// Bounds the label values that come from users, such as job names: each new value is a series for Prometheus to keep.
import { printable } from '../../core/index.ts';

export const MAX_SERIES = 200;
export const OTHER = '(other)';

/** prom-client escapes quotes, backslashes and line feeds, but passes other control characters on. */
export function labelValue(text: string): string {
  return printable(text.slice(0, 256).toWellFormed());
}

/**
 * Keeps one value for each of the first `MAX_SERIES` pairs of labels, and one for all later pairs. Declared pairs come
 * from code and not from input, so they are all kept. However many they are, half of the places are open to the rest.
 */
export class BoundedPairs<T> {
  readonly all: T[] = [];
  readonly #values = new Map<string, Map<string, T>>();
  /** Pairs that differ only in what `labelValue` cuts off share a value, since a series must not be repeated. */
  readonly #byLabels = new Map<string, T>();
  readonly #create: (first: string, second: string) => T;
  #size = 0;
  #undeclared = 0;
  /** Made as soon as there is no more room, so that its series too begin at 0. */
  #other: T | undefined;

  constructor(create: (first: string, second: string) => T) {
    this.#create = create;
  }

  declare(first: string, second: string): void {
    if (!this.#values.get(first)?.has(second)) this.#add(first, second);
  }

  get(first: string, second: string): T {
    const known = this.#values.get(first)?.get(second) ?? this.#other;
    if (known) return known;
    this.#undeclared++;
    return this.#add(first, second);
  }

  #add(first: string, second: string): T {
    const value = this.#valueFor(labelValue(first), labelValue(second));
    const bySecond = this.#values.get(first) ?? new Map<string, T>();
    bySecond.set(second, value);
    this.#values.set(first, bySecond);
    this.#size++;
    if (this.#size >= MAX_SERIES && this.#undeclared >= MAX_SERIES / 2) this.#other = this.#valueFor(OTHER, OTHER);
    return value;
  }

  #valueFor(first: string, second: string): T {
    const key = `${first}\n${second}`;
    const known = this.#byLabels.get(key);
    if (known) return known;
    const value = this.#create(first, second);
    this.#byLabels.set(key, value);
    this.all.push(value);
    return value;
  }
}
