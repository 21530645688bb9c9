import { Alarm, type JobCopy, hasCode, type Logger, messageOf, realTime } from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { Carrier, Parcel } from '../senders/batch-sender.ts';
import type { Direct } from '../senders/storage-sender.ts';
import { hasBegun, ordersFor } from '../enqueue/related-jobs.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { Holds } from '../memory/key-affinity.ts';
import { NodeRoute } from './node-route.ts';
import type { Order } from '../enqueue/pending-enqueue.ts';
import type { Outbox, Router } from '../enqueue/enqueue-buffer.ts';
import type { Peer } from '../senders/node-link.ts';
import { StorageRoute } from './storage-route.ts';

/** How long a receipt may take before its jobs go another way too: to storage itself, or through another node. */
const STALL = { direct: 50, peer: 500 };
/** How long jobs wait before a storage that turned them down is tried again. */
const BOUNCE = 1000;

export interface RoutingOptions {
  outbox: Outbox;
  fleet: Fleet;
  backlog: Backlog;
  holds: Holds<Peer>;
  direct: Direct | undefined;
  log: Logger;
}

/** Parcels that a lost node may or may not have stored. Only the same storage can tell, by their tokens. */
interface Orphans {
  identity: string;
  parcels: Parcel[];
  /** After this, any node will do. */
  until: number;
}

/** Picks the route of each order, and finds a new one for whatever a node leaves undone. */
export class Routing implements Router {
  readonly nodeRoute: NodeRoute;
  readonly #storageRoute: StorageRoute | undefined;
  readonly #options: RoutingOptions;
  readonly #alarm = new Alarm(realTime, () => this.#watch());
  #moving: Order[] = [];
  #bounced: Order[] = [];
  #bouncedAt = 0;
  #orphans: Orphans[] = [];
  #reshaped = false;
  #closed = false;

  constructor(options: RoutingOptions) {
    const { fleet, backlog, holds, direct } = options;
    this.#options = options;
    this.nodeRoute = new NodeRoute(fleet, backlog, holds);
    this.#storageRoute = direct && new StorageRoute(direct, fleet);
  }

  lineOf(order: Order): string {
    return this.#viaStorage(order) ? '' : order.job.spec.name;
  }

  begin(count: number): void {
    const { backlog, outbox } = this.#options;
    if (this.#orphans.length > 0) this.#adoptOrphans();
    this.#storageRoute?.begin(count);
    if (this.#reshaped || this.#moving.length > 0) {
      const released = this.#storageRoute ? backlog.unpark(() => true) : [];
      const orders = [...this.#moving.splice(0), ...ordersFor([...released, ...this.nodeRoute.release()])];
      this.#reshaped = false;
      backlog.begin();
      for (const order of orders.toSorted((a, b) => a.job.spec.priority - b.job.spec.priority)) outbox.offer(order);
      backlog.end();
    }
    backlog.begin();
    this.nodeRoute.drain();
  }

  place(order: Order): boolean {
    return this.#viaStorage(order) ? this.#storageRoute!.place(order) : this.nodeRoute.place(order);
  }

  end(): void {
    const { backlog, fleet, direct } = this.#options;
    backlog.end();
    direct?.dispatch();
    for (const peer of fleet.peers) {
      if (peer.mirror) peer.tellHeld(backlog.queue.bestPriority(peer.abilities));
      peer.dispatch();
      if (peer.shared && peer.load > 0 && !peer.slow) this.#alarm.by(realTime.now() + this.#stallOf(peer));
    }
  }

  *underWay(): Generator<Order> {
    const { fleet, direct } = this.#options;
    for (const { parcels } of [...fleet.peers, ...this.#orphans, ...(direct ? [direct] : [])])
      for (const { orders } of parcels) yield* orders;
    yield* this.#moving;
    yield* this.#bounced;
  }

  get idle(): boolean {
    return !this.#reshaped && this.underWay().next().done === true;
  }

  /** The nodes, or the backlog, have changed. */
  reshaped(): void {
    this.#reshaped = true;
    this.#options.outbox.kick();
  }

  returned(copies: JobCopy[]): void {
    this.#move(ordersFor(copies));
  }

  bounced(order: Order, error: Error): void {
    const { backlog, log } = this.#options;
    if (hasCode(error, 'DUPLICATE_JOB', 'UNSUPPORTED')) {
      log.error({ job: order.job.spec.name, id: order.job.id }, `a held job has failed: ${error.message}`);
      return backlog.bury(order, error);
    }
    if (this.#bounced.push(order) > 1 || this.#closed) return;
    log.warn(`storage turned down jobs that the app holds; trying again: ${messageOf(error)}`);
    this.#alarm.by((this.#bouncedAt = realTime.now()) + BOUNCE);
  }

  /** Call it once the node is out of the fleet. */
  lost(peer: Peer): void {
    const { backlog, holds } = this.#options;
    const { identity, parcels, mirror } = peer;
    const { lease, retryJobsAtStart } = peer.abilities.profile;
    if (mirror) {
      holds.releaseAll(peer);
      backlog.recover(mirror.copies, retryJobsAtStart);
      this.#move(parcels.flatMap(({ orders }) => orders));
    } else if (parcels.length > 0) this.#orphans.push({ identity, parcels, until: realTime.now() + lease });
    this.reshaped();
  }

  close(): void {
    this.#closed = true;
    this.#alarm.clear();
  }

  #viaStorage(order: Order): boolean {
    return !!this.#storageRoute && !this.#storageRoute.goesElsewhere(order) && !hasBegun(order.family);
  }

  #move(orders: Order[]): void {
    this.#moving = this.#moving.concat(orders.filter((order) => !order.abandoned));
    this.#options.outbox.kick();
  }

  #directTo(identity: string): Direct | undefined {
    const { direct } = this.#options;
    return direct?.connection.identity === identity ? direct : undefined;
  }

  /** The app's own connection to this storage, unless it waits for a migration and so stores nothing yet. */
  #workingDirectTo(identity: string): Direct | undefined {
    const direct = this.#directTo(identity);
    return direct?.connection.migration?.() ? undefined : direct;
  }

  #stallOf({ identity }: Peer): number {
    return this.#workingDirectTo(identity) ? STALL.direct : STALL.peer;
  }

  #otherWayTo(identity: string): Carrier | undefined {
    const { usable } = this.#options.fleet;
    return this.#workingDirectTo(identity) ?? usable.find((peer) => peer.identity === identity && !peer.slow);
  }

  #adoptOrphans(): void {
    this.#orphans = this.#orphans.filter(({ identity, parcels, until }) => {
      const carrier = this.#otherWayTo(identity) ?? this.#directTo(identity);
      const orders = parcels.flatMap((parcel) => parcel.orders);
      if (carrier) for (const parcel of parcels) carrier.takeOver(parcel);
      else if (until < realTime.now() && this.#options.fleet.usable.length > 0) this.#move(orders);
      else {
        for (const order of orders) order.accept(true);
        if (until >= realTime.now()) this.#alarm.by(until + 1);
        return true;
      }
      return false;
    });
  }

  #watch(): void {
    const { fleet, outbox } = this.#options;
    const now = realTime.now();
    if (this.#bounced.length > 0 && this.#bouncedAt + BOUNCE > now) this.#alarm.by(this.#bouncedAt + BOUNCE);
    else this.#move(this.#bounced.splice(0));
    for (const peer of fleet.peers) {
      const oldest = peer.shared ? peer.parcels[0] : undefined;
      // One that is sending receipts is only busy, and a second copy of its parcels would add to the load.
      if (!oldest?.sentAt || Math.max(oldest.sentAt, peer.receiptAt) + this.#stallOf(peer) > now) continue;
      peer.slow = true;
      const carrier = this.#otherWayTo(peer.identity);
      if (!carrier || (carrier !== this.#options.direct && !carrier.hasRoom)) this.#alarm.by(now + STALL.peer);
      else {
        peer.handOver(carrier);
        carrier.dispatch();
      }
    }
    outbox.kick();
  }
}
