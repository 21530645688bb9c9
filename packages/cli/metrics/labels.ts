// Bounds the label values that come from users, such as job names: each new value is a series for Prometheus to keep.
import { printable } from '../../core/index.ts';

export const MAX_SERIES = 200;
export const OTHER = '(other)';

/** prom-client escapes quotes, backslashes and line feeds, but passes other control characters on. */
export function labelValue(text: string): string {
  return printable(text.slice(0, 256).toWellFormed());
}

/** Keeps one value for each of the first `MAX_SERIES` pairs of labels, and one for all later pairs. */
export class BoundedPairs<T> {
  readonly #values = new Map<string, Map<string, T>>();
  readonly #create: (first: string, second: string) => T;
  #size = 0;
  #other: T | undefined;

  constructor(create: (first: string, second: string) => T) {
    this.#create = create;
  }

  get(first: string, second: string): T {
    const known = this.#values.get(first)?.get(second);
    if (known) return known;
    if (this.#size === MAX_SERIES) {
      this.#other ??= this.#create(OTHER, OTHER);
      return this.#other;
    }
    const value = this.#create(labelValue(first), labelValue(second));
    const bySecond = this.#values.get(first) ?? new Map<string, T>();
    bySecond.set(second, value);
    this.#values.set(first, bySecond);
    this.#size++;
    return value;
  }
}
