// The unread messages of a job, as far as one run knows them. `waits.ts` takes them from here.
import type { StepRecord } from '../../core/index.ts';

/** The messages that one read of storage found. */
export interface MessageRead {
  messages: StepRecord[];
  /** By storage's clock, a time no later than the start of the read. */
  readAt: number;
}

export class Inbox {
  /** By label, the oldest first. */
  readonly #unread = new Map<string, StepRecord[]>();
  #seen = 0;
  #completeUntil = 0;

  /** `sentBefore` is how many messages the job had been sent before the read began. */
  constructor(read: MessageRead, sentBefore: number) {
    this.add(read, sentBefore);
  }

  /** The job's first so many messages are known. */
  get seen(): number {
    return this.#seen;
  }

  /** Every message that came before this time is known. */
  get completeUntil(): number {
    return this.#completeUntil;
  }

  add({ messages, readAt }: MessageRead, sentBefore = 0): void {
    for (const record of messages.toSorted((a, b) => a.index - b.index)) {
      if (record.index <= this.#seen) continue;
      // A read in pages may miss a message that comes meanwhile, and yet find the next. That one must wait its turn.
      if (record.index > Math.max(this.#seen, sentBefore) + 1) break;
      this.#seen = record.index;
      this.#completeUntil = Math.max(this.#completeUntil, record.startedAt);
      if (record.state !== 'running') continue;
      const queue = this.#unread.get(record.message!) ?? [];
      queue.push(record);
      this.#unread.set(record.message!, queue);
    }
    this.#seen = Math.max(this.#seen, sentBefore);
    this.#completeUntil = Math.max(this.#completeUntil, readAt);
  }

  oldest(label: string): StepRecord | undefined {
    return this.#unread.get(label)?.[0];
  }

  removeOldest(label: string): void {
    this.#unread.get(label)?.shift();
  }
}
