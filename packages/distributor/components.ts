import {
  type Clock,
  type Config,
  type JobCopy,
  type Events,
  isFinal,
  type Logger,
  type Notice,
  type Receipt,
  within,
} from '../core/index.ts';
import { type Connection, retentionOf } from '../storage/index.ts';
import { Backlog } from './backlog/backlog.ts';
import { StorageSender } from './senders/storage-sender.ts';
import { Fleet } from './fleet/fleet.ts';
import { KeyAffinity } from './memory/key-affinity.ts';
import type { PendingEnqueue } from './enqueue/pending-enqueue.ts';
import type { EnqueueBuffer } from './enqueue/enqueue-buffer.ts';
import type { NodeLink } from './senders/node-link.ts';
import { LinkServer } from './fleet/link-server.ts';
import { Router } from './routing/router.ts';
import { StoreDirectory } from './admin/store-directory.ts';
import type { DistributorEvents } from './types.ts';

export interface ComponentOptions {
  id: string;
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<DistributorEvents>;
  buffer: EnqueueBuffer;
  /** The app's own storage, if it has one. */
  connection: Connection | undefined;
  heard: (notice: Notice) => void;
  submit: (job: JobCopy) => Promise<Receipt>;
  expectsNodes: () => boolean;
  lostMemory: () => void;
}

/** The parts that move jobs, wired together. It exists once it is known which storage the app has. */
export class Components {
  readonly fleet = new Fleet();
  readonly backlog: Backlog;
  readonly storageSender: StorageSender | undefined;
  readonly router: Router;
  readonly stores: StoreDirectory;
  readonly linkServer: LinkServer;
  readonly #affinity = new KeyAffinity<NodeLink>();
  /** Jobs that came back from a node while the links were closing. */
  #late: JobCopy[] = [];
  #ticks = 0;

  constructor(options: ComponentOptions) {
    const { id, config, clock, log, events, buffer, connection, heard, submit, expectsNodes } = options;
    const { fleet } = this;
    const affinity = this.#affinity;
    const retention = retentionOf(config);
    const carrying = {
      heard,
      freed: buffer.requestFlush,
      refusedLate: (enqueue: PendingEnqueue, error: Error) => router.refusedLate(enqueue, error),
    };
    const storageSender = (this.storageSender =
      connection && new StorageSender({ id, connection, retention, ...carrying }));
    const changed = (): void => router.changed();
    const backlog = (this.backlog = new Backlog({ id, clock, retention, limit: config.maxHeldJobs, heard, changed }));
    const router: Router = (this.router = new Router({ buffer, fleet, backlog, affinity, storageSender, log }));
    const bootedAt = Date.now();
    const wasUp = ({ replica, session, abilities }: NodeLink): boolean =>
      !!replica && !session.local && abilities.profile.startedAt < bootedAt;
    router.nodeRoute.relinking = (): boolean => expectsNodes() && fleet.usable.some(wasUp);
    const timeout = config.enqueueTimeout;
    const stores = (this.stores = new StoreDirectory({
      fleet,
      backlog,
      buffer,
      storageSender,
      retention,
      clock,
      timeout,
      expectsNodes,
    }));
    const listener = {
      ...carrying,
      affinity,
      storage: connection?.identity,
      now: () => clock.now(),
      changed: (): void => {
        fleet.changed();
        router.changed();
      },
      returned: (jobs: JobCopy[]): void => {
        stores.moves++;
        if (stores.closed) this.#late = this.#late.concat(jobs);
        else router.returned(jobs);
      },
    };
    const lost = (link: NodeLink): void => {
      stores.moves++;
      router.lost(link);
      if (link.replica) options.lostMemory();
    };
    this.linkServer = new LinkServer({ fleet, backlog, buffer, stores, listener, log, events, submit, lost });
  }

  /** Four times a second. Notices are pushed; while any is awaited, a sweep each second makes up for a lost signal. */
  tick(awaiting: boolean): void {
    void this.storageSender?.acknowledge();
    if (++this.#ticks % 4 !== 0) return;
    this.#affinity.expire();
    if (!awaiting) return;
    this.storageSender?.poll(
      !this.fleet.usable.some(({ identity }) => identity === this.storageSender!.connection.identity),
    );
    const asked = new Set([this.storageSender?.connection.identity]);
    for (const { identity, session, responsive } of this.fleet.links)
      if (responsive && asked.size < asked.add(identity).size) session.send({ type: 'sync' });
  }

  /** Says goodbye to the nodes, and returns the jobs that are still held. */
  async close(): Promise<JobCopy[]> {
    this.stores.closed = this.linkServer.closing = true;
    this.router.close();
    const links = [...this.fleet.links].filter(({ responsive }) => responsive);
    for (const link of links) link.acknowledge();
    const held = this.backlog.close();
    await Promise.all([within(1000, Promise.all(links.map((link) => this.#leave(link)))), this.storageSender?.close()]);
    return [...held, ...this.#late];
  }

  /** A memory node that goes before it hears our goodbye counts on us for its jobs. */
  async #leave({ session, replica }: NodeLink): Promise<void> {
    if ((await session.leave()) || !replica) return;
    this.#late = this.#late.concat(replica.copies.filter(({ status }) => !status || !isFinal(status.state)));
  }
}
