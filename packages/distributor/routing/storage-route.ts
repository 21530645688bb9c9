import type { JobSpec } from '../../core/index.ts';
import type { Direct } from '../senders/storage-sender.ts';
import { type Fleet, hashedTo } from '../fleet/fleet.ts';
import type { Order } from '../enqueue/pending-enqueue.ts';
import type { Peer } from '../senders/node-link.ts';

/** Their order counts, and nodes that store them side by side would not keep it. */
const needsOrder = ({ group, debounce, declared }: JobSpec): boolean => (group ?? debounce ?? declared) !== undefined;

/**
 * The way of an app that has storage: push to a free node on that storage, else write there. Only one of the two paths
 * is in use at a time, so that no job overtakes an earlier one on the other.
 */
export class StorageRoute {
  readonly #direct: Direct;
  readonly #fleet: Fleet;
  readonly #identity: string;
  #pushing = false;
  /** Jobs have been pushed that have no receipt. */
  #pushed = false;

  constructor(direct: Direct, fleet: Fleet) {
    this.#direct = direct;
    this.#fleet = fleet;
    this.#identity = direct.connection.identity;
  }

  /** Whether it names a node that cannot get it from this storage, and waits for that node or finds it free. */
  goesElsewhere({ job, family }: Order): boolean {
    if (family) return family.some(({ spec }) => spec.strictNode && this.#isForeign(spec.node));
    const { spec } = job;
    return (
      this.#isForeign(spec.node) && (!!spec.strictNode || this.#fleet.plan(spec).named.some(({ credit }) => credit > 0))
    );
  }

  begin(count: number): void {
    let credit = 0;
    this.#pushed = false;
    for (const peer of this.#fleet.peers) {
      if (peer.identity !== this.#identity) continue;
      if (peer.usable) credit += Math.max(peer.credit, 0);
      if (peer.load > 0 && !peer.slow) this.#pushed = true;
    }
    this.#pushing = this.#direct.load === 0 && count <= credit;
  }

  place(order: Order): boolean {
    if (this.#direct.connection.migration?.()) return this.#placeThroughOlderNode(order);
    const peer = this.#pushing ? this.#freePeer(order) : undefined;
    if (peer) return (this.#pushed = peer.take(order));
    this.#pushing = false;
    return !this.#pushed && this.#direct.hasRoom && this.#direct.take(order);
  }

  /** The app cannot write to a storage that awaits its migration, but the older nodes that hold that up can. */
  #placeThroughOlderNode(order: Order): boolean {
    const linked = this.#fleet.usable.filter(({ identity }) => identity === this.#identity);
    // Always the same one, so that the jobs reach storage in order.
    const peer = hashedTo(order.job.spec.name, linked);
    return !!peer?.hasRoom && peer.take(order);
  }

  #freePeer({ job: { spec }, family }: Order): Peer | undefined {
    if (family || needsOrder(spec)) return undefined;
    const { named, eligible } = this.#fleet.plan(spec);
    return this.#fleet.freest(spec.node === undefined ? eligible : named, this.#identity);
  }

  #isForeign(name: string | undefined): boolean {
    return (this.#fleet.storageOf(name) ?? this.#identity) !== this.#identity;
  }
}
