import { Alarm, type JobCopy, hasCode, type Logger, messageOf, realTime } from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { BatchSender, OutgoingBatch } from '../senders/batch-sender.ts';
import type { StorageSender } from '../senders/storage-sender.ts';
import { hasProgress, enqueuesFor } from '../enqueue/related-jobs.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { KeyAffinity } from '../memory/key-affinity.ts';
import { NodeRoute } from './node-route.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { EnqueueBuffer, EnqueueRouter } from '../enqueue/enqueue-buffer.ts';
import type { NodeLink } from '../senders/node-link.ts';
import { StorageRoute } from './storage-route.ts';

/** How long a receipt may take before its jobs go another way too: to storage itself, or through another node. */
const STALL = { storageSender: 50, link: 500 };
/** How long jobs wait before a storage that turned them down is tried again. */
const RETRY_REFUSED_AFTER = 1000;

export interface RouterOptions {
  buffer: EnqueueBuffer;
  fleet: Fleet;
  backlog: Backlog;
  affinity: KeyAffinity<NodeLink>;
  storageSender: StorageSender | undefined;
  log: Logger;
}

/** Parcels that a lost node may or may not have stored. Only the same storage can tell, by their tokens. */
interface InDoubt {
  identity: string;
  batches: OutgoingBatch[];
  /** After this, any node will do. */
  until: number;
}

/** Picks the route of each order, and finds a new one for whatever a node leaves undone. */
export class Router implements EnqueueRouter {
  readonly nodeRoute: NodeRoute;
  readonly #storageRoute: StorageRoute | undefined;
  readonly #options: RouterOptions;
  readonly #alarm = new Alarm(realTime, () => this.#watch());
  #moving: PendingEnqueue[] = [];
  #refusedLate: PendingEnqueue[] = [];
  #refusedAt = 0;
  #inDoubt: InDoubt[] = [];
  #changed = false;
  #closed = false;

  constructor(options: RouterOptions) {
    const { fleet, backlog, affinity, storageSender } = options;
    this.#options = options;
    this.nodeRoute = new NodeRoute(fleet, backlog, affinity);
    this.#storageRoute = storageSender && new StorageRoute(storageSender, fleet);
  }

  lineOf(enqueue: PendingEnqueue): string {
    return this.#viaStorage(enqueue) ? '' : enqueue.job.spec.name;
  }

  begin(count: number): void {
    const { backlog, buffer } = this.#options;
    if (this.#inDoubt.length > 0) this.#resendInDoubt();
    this.#storageRoute?.begin(count);
    if (this.#changed || this.#moving.length > 0) {
      const released = this.#storageRoute ? backlog.takeAwaitingNode(() => true) : [];
      const enqueues = [...this.#moving.splice(0), ...enqueuesFor([...released, ...this.nodeRoute.release()])];
      this.#changed = false;
      backlog.begin();
      for (const enqueue of enqueues.toSorted((a, b) => a.job.spec.priority - b.job.spec.priority))
        buffer.offer(enqueue);
      backlog.end();
    }
    backlog.begin();
    this.nodeRoute.drain();
  }

  place(enqueue: PendingEnqueue): boolean {
    return this.#viaStorage(enqueue) ? this.#storageRoute!.place(enqueue) : this.nodeRoute.place(enqueue);
  }

  end(): void {
    const { backlog, fleet, storageSender } = this.#options;
    backlog.end();
    storageSender?.send();
    for (const link of fleet.links) {
      if (link.replica) link.announceBacklog(backlog.queue.bestPriority(link.abilities));
      link.send();
      if (link.shared && link.inFlightJobs > 0 && !link.slow) this.#alarm.by(realTime.now() + this.#stallOf(link));
    }
  }

  *inFlight(): Generator<PendingEnqueue> {
    const { fleet, storageSender } = this.#options;
    for (const { batches } of [...fleet.links, ...this.#inDoubt, ...(storageSender ? [storageSender] : [])])
      for (const { enqueues } of batches) yield* enqueues;
    yield* this.#moving;
    yield* this.#refusedLate;
  }

  get idle(): boolean {
    return !this.#changed && this.inFlight().next().done === true;
  }

  /** The nodes, or the backlog, have changed. */
  changed(): void {
    this.#changed = true;
    this.#options.buffer.requestFlush();
  }

  returned(copies: JobCopy[]): void {
    this.#move(enqueuesFor(copies));
  }

  refusedLate(enqueue: PendingEnqueue, error: Error): void {
    const { backlog, log } = this.#options;
    if (hasCode(error, 'DUPLICATE_JOB', 'UNSUPPORTED')) {
      log.error({ job: enqueue.job.spec.name, id: enqueue.job.id }, `a held job has failed: ${error.message}`);
      return backlog.keepAsFailed(enqueue, error);
    }
    if (this.#refusedLate.push(enqueue) > 1 || this.#closed) return;
    log.warn(`storage turned down jobs that the app holds; trying again: ${messageOf(error)}`);
    this.#alarm.by((this.#refusedAt = realTime.now()) + RETRY_REFUSED_AFTER);
  }

  /** Call it once the node is out of the fleet. */
  lost(link: NodeLink): void {
    const { backlog, affinity } = this.#options;
    const { identity, batches, replica } = link;
    const { lease, retryJobsAtStart } = link.abilities.profile;
    if (replica) {
      affinity.releaseAll(link);
      backlog.recover(replica.copies, retryJobsAtStart);
      this.#move(batches.flatMap(({ enqueues }) => enqueues));
    } else if (batches.length > 0) this.#inDoubt.push({ identity, batches, until: realTime.now() + lease });
    this.changed();
  }

  close(): void {
    this.#closed = true;
    this.#alarm.clear();
  }

  #viaStorage(enqueue: PendingEnqueue): boolean {
    return !!this.#storageRoute && !this.#storageRoute.goesElsewhere(enqueue) && !hasProgress(enqueue.related);
  }

  #move(enqueues: PendingEnqueue[]): void {
    this.#moving = this.#moving.concat(enqueues.filter((enqueue) => !enqueue.abandoned));
    this.#options.buffer.requestFlush();
  }

  #directTo(identity: string): StorageSender | undefined {
    const { storageSender } = this.#options;
    return storageSender?.connection.identity === identity ? storageSender : undefined;
  }

  /** The app's own connection to this storage, unless it waits for a migration and so stores nothing yet. */
  #workingDirectTo(identity: string): StorageSender | undefined {
    const storageSender = this.#directTo(identity);
    return storageSender?.connection.migration?.() ? undefined : storageSender;
  }

  #stallOf({ identity }: NodeLink): number {
    return this.#workingDirectTo(identity) ? STALL.storageSender : STALL.link;
  }

  #otherWayTo(identity: string): BatchSender | undefined {
    const { usable } = this.#options.fleet;
    return this.#workingDirectTo(identity) ?? usable.find((link) => link.identity === identity && !link.slow);
  }

  #resendInDoubt(): void {
    this.#inDoubt = this.#inDoubt.filter(({ identity, batches, until }) => {
      const sender = this.#otherWayTo(identity) ?? this.#directTo(identity);
      const enqueues = batches.flatMap((batch) => batch.enqueues);
      if (sender) for (const batch of batches) sender.takeOver(batch);
      else if (until < realTime.now() && this.#options.fleet.usable.length > 0) this.#move(enqueues);
      else {
        for (const enqueue of enqueues) enqueue.accept(true);
        if (until >= realTime.now()) this.#alarm.by(until + 1);
        return true;
      }
      return false;
    });
  }

  #watch(): void {
    const { fleet, buffer } = this.#options;
    const now = realTime.now();
    if (this.#refusedLate.length > 0 && this.#refusedAt + RETRY_REFUSED_AFTER > now)
      this.#alarm.by(this.#refusedAt + RETRY_REFUSED_AFTER);
    else this.#move(this.#refusedLate.splice(0));
    for (const link of fleet.links) {
      const oldest = link.shared ? link.batches[0] : undefined;
      // One that is sending receipts is only busy, and a second copy of its parcels would add to the load.
      if (!oldest?.sentAt || Math.max(oldest.sentAt, link.receiptAt) + this.#stallOf(link) > now) continue;
      link.slow = true;
      const sender = this.#otherWayTo(link.identity);
      if (!sender || (sender !== this.#options.storageSender && !sender.hasRoom)) this.#alarm.by(now + STALL.link);
      else {
        link.handOver(sender);
        sender.send();
      }
    }
    buffer.requestFlush();
  }
}
