import { oncePerTurn } from '../../core/index.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';

const PER_TURN = 64;

/**
 * Answers the callers whose jobs went into the backlog, a few in each turn of the event loop. A caller that gets its
 * receipt often enqueues again at once, and nodes are refilled only between turns. So if a thousand callers were
 * answered in one turn, the nodes would sit idle until all of them had run.
 */
export class PacedReceipts {
  #waiting: Array<{ enqueue: PendingEnqueue; twin: string | undefined }> = [];
  #next = 0;
  #givenThisTurn = 0;
  readonly #nextTurn = oncePerTurn(() => {
    this.#givenThisTurn = 0;
    this.#give(PER_TURN);
  });

  add(enqueue: PendingEnqueue, twin: string | undefined): void {
    if (!enqueue.callerWaits) return;
    this.#waiting.push({ enqueue, twin });
    this.#give(PER_TURN);
  }

  giveAll(): void {
    this.#give(Infinity);
  }

  #give(limit: number): void {
    for (; this.#givenThisTurn < limit && this.#next < this.#waiting.length; this.#givenThisTurn++) {
      const { enqueue, twin } = this.#waiting[this.#next++]!;
      enqueue.accept(true, twin);
    }
    if (this.#next > this.#waiting.length / 2) {
      this.#waiting = this.#waiting.slice(this.#next);
      this.#next = 0;
    }
    if (this.#givenThisTurn > 0) this.#nextTurn();
  }
}
