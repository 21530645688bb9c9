// Names come from users, and each new label value is a new series for Prometheus to keep.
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
    if (this.#size === MAX_SERIES) return (this.#other ??= this.#create(OTHER, OTHER));
    const value = this.#create(labelValue(first), labelValue(second));
    this.#values.set(first, (this.#values.get(first) ?? new Map<string, T>()).set(second, value));
    this.#size++;
    return value;
  }
}
