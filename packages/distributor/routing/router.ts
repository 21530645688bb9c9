// Decides where each enqueue goes when the buffer is flushed.
//
// An app with a shared storage pushes a job to a free node on that storage, which stores it and can start it at once.
// If no node is free, the app writes the job to storage itself. Only one of the two paths is in use at a time, so that
// no job overtakes an earlier one on the other path.
//
// A job that cannot go through the app's storage, as when the app has none, takes `node-route.ts` instead.
import type { JobSpec } from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { EnqueueRouter } from '../enqueue/enqueue-buffer.ts';
import { enqueuesFor, needsMemoryNode } from '../enqueue/job-copies.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import { type Fleet, pickByHash } from '../fleet/fleet.ts';
import type { NodeLink } from '../senders/node-link.ts';
import type { StorageSender } from '../senders/storage-sender.ts';
import type { Failover } from './failover.ts';
import type { NodeRoute } from './node-route.ts';
import type { RerouteQueue } from './reroute-queue.ts';

const NO_ENQUEUES: readonly PendingEnqueue[] = [];

export interface RouterOptions {
  fleet: Fleet;
  storageSender: StorageSender | undefined;
  nodeRoute: NodeRoute;
  backlog: Backlog;
  reroutes: RerouteQueue;
  failover: Failover;
}

export class Router implements EnqueueRouter {
  readonly #options: RouterOptions;
  /** In this flush, jobs may still be pushed to nodes. */
  #mayPush = false;
  /** Pushed jobs have no receipt yet, so nothing may be written to storage. */
  #pushesInFlight = false;

  constructor(options: RouterOptions) {
    this.#options = options;
  }

  /** Nothing is in flight, and nothing waits to be rerouted. */
  get idle(): boolean {
    return !this.#options.reroutes.hasWork && this.inFlight().next().done === true;
  }

  beginFlush(count: number): void {
    const { failover, storageSender } = this.#options;
    failover.resendInDoubt();
    if (storageSender) this.#choosePath(storageSender, count);
  }

  takeRerouted(): readonly PendingEnqueue[] {
    const { reroutes, backlog, nodeRoute, storageSender } = this.#options;
    if (!reroutes.hasWork) return NO_ENQUEUES;
    const forStorage = storageSender ? backlog.takeAwaitingNode(() => true) : [];
    const forNodes = nodeRoute.takeFromBacklog();
    const enqueues = [...reroutes.take(), ...enqueuesFor([...forStorage, ...forNodes])];
    // Those that still have no place go back into the backlog.
    backlog.beginAdding();
    return enqueues.toSorted((a, b) => a.job.spec.priority - b.job.spec.priority);
  }

  serveBacklog(): void {
    const { backlog, nodeRoute } = this.#options;
    backlog.commit();
    backlog.beginAdding();
    nodeRoute.fillSpareSlots();
  }

  place(enqueue: PendingEnqueue): boolean {
    const { storageSender, nodeRoute } = this.#options;
    if (!storageSender || this.#bypassesStorage(enqueue)) return nodeRoute.place(enqueue);
    if (storageSender.awaitsMigration) return this.#placeThroughOlderNode(enqueue, storageSender.storageId);
    const link = this.#mayPush ? this.#freeNodeFor(enqueue, storageSender.storageId) : undefined;
    if (link) {
      link.add(enqueue);
      this.#pushesInFlight = true;
      return true;
    }
    this.#mayPush = false;
    return !this.#pushesInFlight && storageSender.addIfRoom(enqueue);
  }

  endFlush(): void {
    const { backlog, fleet, storageSender } = this.#options;
    backlog.commit();
    storageSender?.send();
    for (const link of fleet.links) link.send();
  }

  /** Jobs for the app's storage share one line. Others have a line for each name, as they wait for different nodes. */
  lineOf(enqueue: PendingEnqueue): string {
    return this.#options.storageSender && !this.#bypassesStorage(enqueue) ? '' : enqueue.job.spec.name;
  }

  *inFlight(): Generator<PendingEnqueue> {
    const { fleet, failover, storageSender, reroutes } = this.#options;
    for (const link of fleet.links) for (const { enqueues } of link.batches) yield* enqueues;
    for (const { enqueues } of failover.batchesInDoubt) yield* enqueues;
    for (const { enqueues } of storageSender?.batches ?? []) yield* enqueues;
    yield* reroutes.pending();
  }

  /** A flush pushes only if no write to storage is in flight, and the nodes have slots for all its `count` enqueues. */
  #choosePath({ storageId, inFlightJobs }: StorageSender, count: number): void {
    let spareSlots = 0;
    this.#pushesInFlight = false;
    for (const link of this.#options.fleet.links) {
      if (link.storageId !== storageId) continue;
      if (link.usable) spareSlots += Math.max(link.spareSlots, 0);
      if (link.inFlightJobs > 0 && !link.stalled) this.#pushesInFlight = true;
    }
    this.#mayPush = inFlightJobs === 0 && count <= spareSlots;
  }

  #freeNodeFor({ job: { spec }, related }: PendingEnqueue, storageId: string): NodeLink | undefined {
    if (related || mustBeStoredInOrder(spec)) return undefined;
    const { fleet } = this.#options;
    const { named, eligible } = fleet.candidatesFor(spec);
    return fleet.pickFreest(spec.node === undefined ? eligible : named, storageId);
  }

  /** The app cannot write to a storage that awaits its migration, but the nodes of the older version still can. */
  #placeThroughOlderNode(enqueue: PendingEnqueue, storageId: string): boolean {
    const links = this.#options.fleet.usable.filter((link) => link.storageId === storageId);
    // Jobs of one name always take the same node, so that they reach storage in order.
    const link = pickByHash(enqueue.job.spec.name, links);
    return !!link && link.addIfRoom(enqueue);
  }

  /** Whether the job needs a node that does not read the app's storage, or prefers such a node and finds it free. */
  #bypassesStorage({ job: { spec }, related }: PendingEnqueue): boolean {
    if (related) return needsMemoryNode(related) || related.some((job) => this.#needsForeignNode(job.spec));
    if (!this.#isForeignNode(spec.node)) return false;
    return !!spec.strictNode || this.#options.fleet.candidatesFor(spec).named.some((link) => link.spareSlots > 0);
  }

  #needsForeignNode({ node, strictNode }: JobSpec): boolean {
    return !!strictNode && this.#isForeignNode(node);
  }

  /** Whether the node of this name was last seen on another storage than the app's. */
  #isForeignNode(name: string | undefined): boolean {
    const { fleet, storageSender } = this.#options;
    const storageId = fleet.lastStorageOf(name);
    return storageId !== undefined && storageId !== storageSender?.storageId;
  }
}

/** Such a job is never pushed, since several nodes that store jobs side by side would not keep their order. */
function mustBeStoredInOrder({ group, debounce, declared }: JobSpec): boolean {
  return (group ?? debounce ?? declared) !== undefined;
}
