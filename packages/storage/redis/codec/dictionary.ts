/** Gives each distinct value an index in a list, so that a request names it once. Indexes count from 1, as Lua does. */
export class Dictionary<Value> {
  readonly #indexes = new Map<Value, number>();

  get values(): Value[] {
    return [...this.#indexes.keys()];
  }

  indexOf(value: Value): number {
    const known = this.#indexes.get(value);
    if (known !== undefined) return known;
    this.#indexes.set(value, this.#indexes.size + 1);
    return this.#indexes.size;
  }
}
