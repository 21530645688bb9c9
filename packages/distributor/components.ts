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
import { Direct } from './senders/storage-sender.ts';
import { Fleet } from './fleet/fleet.ts';
import { Holds } from './memory/key-affinity.ts';
import type { Order } from './enqueue/pending-enqueue.ts';
import type { Outbox } from './enqueue/enqueue-buffer.ts';
import type { Peer } from './senders/node-link.ts';
import { Reception } from './fleet/link-server.ts';
import { Routing } from './routing/router.ts';
import { Stores } from './admin/store-directory.ts';
import type { DistributorEvents } from './types.ts';

export interface DispatcherOptions {
  id: string;
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<DistributorEvents>;
  outbox: Outbox;
  /** The app's own storage, if it has one. */
  connection: Connection | undefined;
  heard: (notice: Notice) => void;
  submit: (job: JobCopy) => Promise<Receipt>;
  expectsNodes: () => boolean;
  lostMemory: () => void;
}

/** The parts that move jobs, wired together. It exists once it is known which storage the app has. */
export class Dispatcher {
  readonly fleet = new Fleet();
  readonly backlog: Backlog;
  readonly direct: Direct | undefined;
  readonly routing: Routing;
  readonly stores: Stores;
  readonly reception: Reception;
  readonly #holds = new Holds<Peer>();
  /** Jobs that came back from a node while the links were closing. */
  #late: JobCopy[] = [];
  #ticks = 0;

  constructor(options: DispatcherOptions) {
    const { id, config, clock, log, events, outbox, connection, heard, submit, expectsNodes } = options;
    const { fleet } = this;
    const holds = this.#holds;
    const retention = retentionOf(config);
    const carrying = {
      heard,
      freed: outbox.kick,
      bounced: (order: Order, error: Error) => routing.bounced(order, error),
    };
    const direct = (this.direct = connection && new Direct({ id, connection, retention, ...carrying }));
    const changed = (): void => routing.reshaped();
    const backlog = (this.backlog = new Backlog({ id, clock, retention, limit: config.maxHeldJobs, heard, changed }));
    const routing: Routing = (this.routing = new Routing({ outbox, fleet, backlog, holds, direct, log }));
    const bootedAt = Date.now();
    const wasUp = ({ mirror, session, abilities }: Peer): boolean =>
      !!mirror && !session.local && abilities.profile.startedAt < bootedAt;
    routing.nodeRoute.relinking = (): boolean => expectsNodes() && fleet.usable.some(wasUp);
    const timeout = config.enqueueTimeout;
    const stores = (this.stores = new Stores({
      fleet,
      backlog,
      outbox,
      direct,
      retention,
      clock,
      timeout,
      expectsNodes,
    }));
    const listener = {
      ...carrying,
      holds,
      storage: connection?.identity,
      now: () => clock.now(),
      reshaped: (): void => {
        fleet.reshaped();
        routing.reshaped();
      },
      returned: (jobs: JobCopy[]): void => {
        stores.moves++;
        if (stores.closed) this.#late = this.#late.concat(jobs);
        else routing.returned(jobs);
      },
    };
    const lost = (peer: Peer): void => {
      stores.moves++;
      routing.lost(peer);
      if (peer.mirror) options.lostMemory();
    };
    this.reception = new Reception({ fleet, backlog, outbox, stores, listener, log, events, submit, lost });
  }

  /** Four times a second. Notices are pushed; while any is awaited, a sweep each second makes up for a lost signal. */
  tick(awaiting: boolean): void {
    void this.direct?.acknowledge();
    if (++this.#ticks % 4 !== 0) return;
    this.#holds.expire();
    if (!awaiting) return;
    this.direct?.sweep(!this.fleet.usable.some(({ identity }) => identity === this.direct!.connection.identity));
    const asked = new Set([this.direct?.connection.identity]);
    for (const { identity, session, responsive } of this.fleet.peers)
      if (responsive && asked.size < asked.add(identity).size) session.send({ type: 'sync' });
  }

  /** Says goodbye to the nodes, and returns the jobs that are still held. */
  async close(): Promise<JobCopy[]> {
    this.stores.closed = this.reception.closing = true;
    this.routing.close();
    const peers = [...this.fleet.peers].filter(({ responsive }) => responsive);
    for (const peer of peers) peer.acknowledge();
    const held = this.backlog.close();
    await Promise.all([within(1000, Promise.all(peers.map((peer) => this.#leave(peer)))), this.direct?.close()]);
    return [...held, ...this.#late];
  }

  /** A memory node that goes before it hears our goodbye counts on us for its jobs. */
  async #leave({ session, mirror }: Peer): Promise<void> {
    if ((await session.leave()) || !mirror) return;
    this.#late = this.#late.concat(mirror.copies.filter(({ status }) => !status || !isFinal(status.state)));
  }
}
