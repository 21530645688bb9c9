const MIN_DELETES = 512;
/** Copying a larger one would cost more than it saves. */
const MAX_COPIED = 20_000;

/**
 * A `Map` for entries that come and go with each job. V8 links a Map's outgrown table to its successor, so once one
 * table has aged, every later one survives the young collector, with all that was in it: a third of what a busy node
 * allocated. Starting a new Map now and then cuts that chain.
 */
export class HighTurnoverMap<Key, Value> {
  #map = new Map<Key, Value>();
  #deletes = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: Key): Value | undefined {
    return this.#map.get(key);
  }

  set(key: Key, value: Value): void {
    this.#map.set(key, value);
  }

  delete(key: Key): void {
    const map = this.#map;
    map.delete(key);
    if (++this.#deletes < MIN_DELETES + 4 * map.size || map.size > MAX_COPIED) return;
    this.#deletes = 0;
    this.#map = new Map(map);
  }

  /** These are copies, so the map may be changed while they are gone through. */
  keys(): Key[] {
    return [...this.#map.keys()];
  }

  values(): Value[] {
    return [...this.#map.values()];
  }

  entries(): Array<[Key, Value]> {
    return [...this.#map];
  }
}
