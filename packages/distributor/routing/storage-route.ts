import type { JobSpec } from '../../core/index.ts';
import type { StorageSender } from '../senders/storage-sender.ts';
import { type Fleet, pickByHash } from '../fleet/fleet.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { NodeLink } from '../senders/node-link.ts';

/** Their order counts, and nodes that store them side by side would not keep it. */
const needsOrder = ({ group, debounce, declared }: JobSpec): boolean => (group ?? debounce ?? declared) !== undefined;

/**
 * The way of an app that has storage: push to a free node on that storage, else write there. Only one of the two paths
 * is in use at a time, so that no job overtakes an earlier one on the other.
 */
export class StorageRoute {
  readonly #storageSender: StorageSender;
  readonly #fleet: Fleet;
  readonly #identity: string;
  #pushing = false;
  /** Jobs have been pushed that have no receipt. */
  #pushed = false;

  constructor(storageSender: StorageSender, fleet: Fleet) {
    this.#storageSender = storageSender;
    this.#fleet = fleet;
    this.#identity = storageSender.connection.identity;
  }

  /** Whether it names a node that cannot get it from this storage, and waits for that node or finds it free. */
  goesElsewhere({ job, related }: PendingEnqueue): boolean {
    if (related) return related.some(({ spec }) => spec.strictNode && this.#isForeign(spec.node));
    const { spec } = job;
    return (
      this.#isForeign(spec.node) &&
      (!!spec.strictNode || this.#fleet.candidatesFor(spec).named.some(({ spareSlots }) => spareSlots > 0))
    );
  }

  begin(count: number): void {
    let spareSlots = 0;
    this.#pushed = false;
    for (const link of this.#fleet.links) {
      if (link.identity !== this.#identity) continue;
      if (link.usable) spareSlots += Math.max(link.spareSlots, 0);
      if (link.inFlightJobs > 0 && !link.slow) this.#pushed = true;
    }
    this.#pushing = this.#storageSender.inFlightJobs === 0 && count <= spareSlots;
  }

  place(enqueue: PendingEnqueue): boolean {
    if (this.#storageSender.connection.migration?.()) return this.#placeThroughOlderNode(enqueue);
    const link = this.#pushing ? this.#freePeer(enqueue) : undefined;
    if (link) return (this.#pushed = link.take(enqueue));
    this.#pushing = false;
    return !this.#pushed && this.#storageSender.hasRoom && this.#storageSender.take(enqueue);
  }

  /** The app cannot write to a storage that awaits its migration, but the older nodes that hold that up can. */
  #placeThroughOlderNode(enqueue: PendingEnqueue): boolean {
    const linked = this.#fleet.usable.filter(({ identity }) => identity === this.#identity);
    // Always the same one, so that the jobs reach storage in order.
    const link = pickByHash(enqueue.job.spec.name, linked);
    return !!link?.hasRoom && link.take(enqueue);
  }

  #freePeer({ job: { spec }, related }: PendingEnqueue): NodeLink | undefined {
    if (related || needsOrder(spec)) return undefined;
    const { named, eligible } = this.#fleet.candidatesFor(spec);
    return this.#fleet.pickFreest(spec.node === undefined ? eligible : named, this.#identity);
  }

  #isForeign(name: string | undefined): boolean {
    return (this.#fleet.storageOf(name) ?? this.#identity) !== this.#identity;
  }
}
