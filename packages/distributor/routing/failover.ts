// The link strategy for nodes on a shared storage. If such a node stalls or is lost before it has answered a batch, the
// batch is sent to the same storage by another path. Its token lets storage add it once, whichever copy arrives first.
import { Alarm, realTime } from '../../core/index.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { BatchSender, OutgoingBatch } from '../senders/batch-sender.ts';
import type { LinkStrategy } from '../senders/link-strategy.ts';
import type { NodeLink } from '../senders/node-link.ts';
import type { StorageSender } from '../senders/storage-sender.ts';
import type { RerouteQueue } from './reroute-queue.ts';

/** How long a node may owe a receipt before it counts as stalled, if the app can write to that storage itself. */
const SHORT_RECEIPT_TIMEOUT = 50;
/** The same, if the only other path is through another node. */
const LONG_RECEIPT_TIMEOUT = 500;
/**
 * The timeout doubles each time that a batch moves, up to this many times. Only the receipt of its latest copy counts,
 * so if every node were slower than the timeout, it would go round for ever, and its copies would keep them all slow.
 */
const MAX_DOUBLINGS = 6;

export interface FailoverOptions {
  fleet: Fleet;
  storageSender: StorageSender | undefined;
  reroutes: RerouteQueue;
  requestFlush: () => void;
}

/** The batches that a lost node may or may not have stored. Only its storage can tell, by their tokens. */
interface InDoubt {
  storageId: string;
  batches: OutgoingBatch[];
  /** If no path to that storage has appeared by then, the jobs are routed afresh. */
  giveUpAt: number;
}

export class Failover {
  readonly #options: FailoverOptions;
  readonly #alarm = new Alarm(realTime, () => {
    this.#bypassStalledNodes();
    this.#options.requestFlush();
  });
  #inDoubt: InDoubt[] = [];

  constructor(options: FailoverOptions) {
    this.#options = options;
  }

  get batchesInDoubt(): OutgoingBatch[] {
    return this.#inDoubt.flatMap(({ batches }) => batches);
  }

  strategyFor(link: NodeLink): LinkStrategy {
    return {
      afterSend: () => this.#expectReceipts(link),
      ended: () => this.#keepInDoubt(link),
    };
  }

  /** Gives the batches of lost nodes to other senders, where there are any. Each flush begins with this. */
  resendInDoubt(): void {
    if (this.#inDoubt.length > 0) this.#inDoubt = this.#inDoubt.filter((inDoubt) => !this.#resend(inDoubt));
  }

  close(): void {
    this.#alarm.clear();
  }

  #expectReceipts(link: NodeLink): void {
    if (link.inFlightJobs > 0 && !link.stalled) this.#alarm.by(realTime.now() + this.#receiptTimeoutOf(link));
  }

  #bypassStalledNodes(): void {
    const { fleet, storageSender } = this.#options;
    const now = realTime.now();
    for (const link of fleet.links) {
      if (!link.storageIsShared || !this.#isOverdue(link, now)) continue;
      link.markStalled();
      const successor = this.#workingSenderTo(link.storageId);
      if (successor && (successor === storageSender || successor.hasRoom)) {
        link.handOver(successor);
        successor.send();
      } else {
        this.#alarm.by(now + LONG_RECEIPT_TIMEOUT);
      }
    }
  }

  #isOverdue(link: NodeLink, now: number): boolean {
    const [oldest] = link.batches;
    if (!oldest?.sentAt) return false;
    const timeout = this.#receiptTimeoutOf(link) * 2 ** Math.min(oldest.moves ?? 0, MAX_DOUBLINGS);
    // A node that is still sending receipts is only busy, and a second copy of its batches would add to the load.
    return Math.max(oldest.sentAt, link.lastReceiptAt) + timeout <= now;
  }

  #keepInDoubt({ storageId, batches, capabilities }: NodeLink): void {
    if (batches.length === 0) return;
    this.#inDoubt.push({ storageId, batches, giveUpAt: realTime.now() + capabilities.profile.lease });
  }

  /** False if the batches must wait for a path. Their callers are then told that the app holds the jobs. */
  #resend({ storageId, batches, giveUpAt }: InDoubt): boolean {
    const { fleet, reroutes } = this.#options;
    const sender = this.#workingSenderTo(storageId) ?? this.#ownSenderTo(storageId);
    if (sender) {
      for (const batch of batches) sender.takeOver(batch);
      return true;
    }
    const enqueues = batches.flatMap((batch) => batch.enqueues);
    const hasGivenUp = giveUpAt < realTime.now();
    if (hasGivenUp && fleet.usable.length > 0) {
      reroutes.add(enqueues);
      return true;
    }
    for (const enqueue of enqueues) enqueue.accept(true);
    if (!hasGivenUp) this.#alarm.by(giveUpAt + 1);
    return false;
  }

  #receiptTimeoutOf({ storageId }: NodeLink): number {
    const own = this.#ownSenderTo(storageId);
    return own && !own.awaitsMigration ? SHORT_RECEIPT_TIMEOUT : LONG_RECEIPT_TIMEOUT;
  }

  /** A sender that can write to this storage now: the app's own if possible, else a link to a node. */
  #workingSenderTo(storageId: string): BatchSender | undefined {
    const own = this.#ownSenderTo(storageId);
    if (own && !own.awaitsMigration) return own;
    return this.#options.fleet.usable.find((link) => link.storageId === storageId && !link.stalled);
  }

  #ownSenderTo(storageId: string): StorageSender | undefined {
    const { storageSender } = this.#options;
    return storageSender?.storageId === storageId ? storageSender : undefined;
  }
}
