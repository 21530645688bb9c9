import { oncePerTick } from '../../core/index.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';

const PER_TURN = 64;

/**
 * Gives the receipts of held jobs a few each turn of the event loop. A caller that gets one mostly enqueues again at
 * once, and a memory node is refilled only between turns: it would sit idle while a thousand such callers go on.
 */
export class PacedReceipts {
  #waiting: Array<[enqueue: PendingEnqueue, twin: string | undefined]> = [];
  #next = 0;
  #givenThisTurn = 0;
  readonly #nextTurn = oncePerTick(() => {
    this.#givenThisTurn = 0;
    this.#give(PER_TURN);
  });

  add(enqueue: PendingEnqueue, twin: string | undefined): void {
    if (!enqueue.open) return;
    this.#waiting.push([enqueue, twin]);
    this.#give(PER_TURN);
  }

  giveAll(): void {
    this.#give(Infinity);
  }

  #give(limit: number): void {
    for (; this.#givenThisTurn < limit && this.#next < this.#waiting.length; this.#givenThisTurn++) {
      const [enqueue, twin] = this.#waiting[this.#next++]!;
      enqueue.accept(true, twin);
    }
    if (this.#next > this.#waiting.length / 2) {
      this.#waiting = this.#waiting.slice(this.#next);
      this.#next = 0;
    }
    if (this.#givenThisTurn > 0) this.#nextTurn();
  }
}
