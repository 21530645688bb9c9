export interface HeapItem {
  /** Its place in the heap, or -1. */
  heapIndex: number;
}

/** A binary heap that can also remove any item, in logarithmic time. */
export class Heap<T extends HeapItem> {
  readonly items: T[] = [];
  readonly #before: (a: T, b: T) => boolean;

  constructor(before: (a: T, b: T) => boolean) {
    this.#before = before;
  }

  get first(): T | undefined {
    return this.items[0];
  }

  /** Adds an item, or moves one whose order has changed. */
  put(item: T): void {
    if (item.heapIndex < 0) item.heapIndex = this.items.push(item) - 1;
    this.#settle(item, item.heapIndex);
  }

  remove(item: T): void {
    const index = item.heapIndex;
    if (index < 0) return;
    item.heapIndex = -1;
    const last = this.items.pop()!;
    if (last !== item) this.#settle(last, index);
  }

  #settle(item: T, from: number): void {
    const { items } = this;
    let index = from;
    const pull = (other: number): void => {
      items[index] = items[other]!;
      items[index]!.heapIndex = index;
      index = other;
    };
    // oxlint-disable-next-line no-unmodified-loop-condition -- pull moves it
    while (index > 0 && this.#before(item, items[(index - 1) >> 1]!)) pull((index - 1) >> 1);
    for (let left = 2 * index + 1; left < items.length; left = 2 * index + 1) {
      const child = left + 1 < items.length && this.#before(items[left + 1]!, items[left]!) ? left + 1 : left;
      if (!this.#before(items[child]!, item)) break;
      pull(child);
    }
    items[index] = item;
    item.heapIndex = index;
  }
}
