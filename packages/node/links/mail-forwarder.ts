// Passes on a distributor's mail: the notices that storage keeps until that distributor acknowledges them. This is how
// an outcome arrives when the node that ran the job had no link to the distributor, or when a notice was lost.
import type { Notice } from '../../core/index.ts';
import { isFullPage } from '../../storage/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';

/** `more` is set if further notices may wait behind these. */
type SendNotices = (shard: number, notices: Notice[], more: true | undefined) => void;

export class MailForwarder {
  readonly #send: SendNotices;
  /** The reads that have yet to begin. Distributors ask every second, and those must not pile up behind an outage. */
  readonly #waitingReads = new Set<string>();

  constructor(send: SendNotices) {
    this.#send = send;
  }

  forward(buffer: ShardBuffer, distributorId: string): void {
    const read = `${buffer.index} ${distributorId}`;
    if (this.#waitingReads.has(read)) return;
    this.#waitingReads.add(read);
    // Any acknowledgements in the buffer must reach storage first, or the same notices would be read again.
    const acksStored = buffer.hasWork ? buffer.flushed() : Promise.resolve();
    acksStored
      .then(() => {
        this.#waitingReads.delete(read);
        return buffer.shard.mail(distributorId);
      })
      .then(
        (notices) => this.#send(buffer.index, notices, isFullPage(notices) || undefined),
        // A read that fails loses nothing: the distributor asks again.
        () => {},
      );
  }
}
