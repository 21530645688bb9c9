import { Heap } from './heap.ts';

export interface Timer {
  at: number;
  order: number;
  heapIndex: number;
  fire(): void;
}

/** Moments at which something falls due. They fire inside an exchange, in order, and never by themselves. */
export class Timers {
  readonly #heap = new Heap<Timer>((a, b) => a.at < b.at || (a.at === b.at && a.order < b.order));
  #order = 0;

  get nextAt(): number {
    return this.#heap.first?.at ?? Infinity;
  }

  add(at: number, fire: () => void): Timer {
    const timer = { at, order: this.#order++, heapIndex: -1, fire };
    this.#heap.put(timer);
    return timer;
  }

  cancel(timer: Timer | undefined): void {
    if (timer) this.#heap.remove(timer);
  }

  fireDue(now: number): void {
    for (let timer = this.#heap.first; timer && timer.at <= now; timer = this.#heap.first) {
      this.#heap.remove(timer);
      timer.fire();
    }
  }
}
