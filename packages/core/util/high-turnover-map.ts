const MIN_DELETES_BEFORE_COPY = 512;
/** Copying a larger map would cost more than it saves. */
const MAX_SIZE_TO_COPY = 20_000;

/**
 * A `Map` for entries that come and go with each job, which spares the garbage collector.
 *
 * V8 rebuilds a Map's table as entries come and go, and links each old table to its successor. Once one table has been
 * promoted to the old generation, every later one survives young collections too, with all that was in it: a third of
 * what a busy node allocated. Copying the entries to a new Map now and then cuts that chain.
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
    this.#deletes++;
    if (this.#deletes < MIN_DELETES_BEFORE_COPY + 4 * map.size || map.size > MAX_SIZE_TO_COPY) return;
    this.#deletes = 0;
    this.#map = new Map(map);
  }

  /** This and the next two return copies, so the map may be changed in a loop over them. */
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
