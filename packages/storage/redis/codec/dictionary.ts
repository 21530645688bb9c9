/** Gives each distinct value a place in a list, so that a request names it once. Places count from 1, as Lua does. */
export class Dictionary<Value> {
  readonly #places = new Map<Value, number>();

  get values(): Value[] {
    return [...this.#places.keys()];
  }

  placeOf(value: Value): number {
    const known = this.#places.get(value);
    if (known !== undefined) return known;
    this.#places.set(value, this.#places.size + 1);
    return this.#places.size;
  }
}
