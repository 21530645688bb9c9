// The distributor's side of its links: who is let in, and what nodes and `jr` commands may ask.
import { type JobCopy, type Events, JobReactorError, type Logger, type Receipt, show } from '../../core/index.ts';
import { invoke, SOURCE_METHODS, type SourceMethod } from '../../storage/index.ts';
import { Calls, type Hello, type Identity, type Session, type SessionHandler, unknownCall } from '../../wire/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { Fleet } from './fleet.ts';
import type { Outbox } from '../enqueue/enqueue-buffer.ts';
import { Peer, type PeerListener } from '../senders/node-link.ts';
import type { Stores } from '../admin/store-directory.ts';
import type { DistributorEvents } from '../types.ts';

/** For a client, or a node that has not said hello. */
const MAX_SILENCE = 10_000;
/** Most lost nodes never return, so only the latest are remembered. */
const MAX_LOST_NODES = 32;

export interface ReceptionOptions {
  fleet: Fleet;
  backlog: Backlog;
  outbox: Outbox;
  stores: Stores;
  listener: PeerListener;
  log: Logger;
  events: Events<DistributorEvents>;
  submit: (job: JobCopy) => Promise<Receipt>;
  lost: (peer: Peer) => void;
}

const alive = ({ session }: Peer): boolean =>
  session.connected && Math.min(session.silentFor, session.unvouchedFor) < 1000;

export class Reception {
  /** The links are being closed on purpose. */
  closing = false;
  /** Resolves once every node in this process has said hello, which takes a tick after it is joined. */
  localsGreeted: Promise<unknown> = Promise.resolve();
  readonly #options: ReceptionOptions;
  /** The ids of the jobs that each lost memory node had. If it returns, what it made of them must not count. */
  readonly #takenFrom = new Map<string, string[]>();

  constructor(options: ReceptionOptions) {
    this.#options = options;
  }

  /** A namesake that is cut off or silent may be this node's last life, and is left to its lease. */
  admit({ role, id, name }: Identity): void {
    if (
      role === 'node' &&
      [...this.#options.fleet.peers].some((peer) => peer.name === name && peer.session.peer.id !== id && alive(peer))
    )
      throw new JobReactorError(
        'NAME_TAKEN',
        `another node named ${show(name)} is connected; give each node a name of its own`,
      );
  }

  opened(session: Session): SessionHandler {
    const calls = new Calls(session, (method, args, jobs) => this.#serve(method, args, jobs));
    let peer: Peer | undefined;
    let greeted: (() => void) | undefined;
    if (session.local) {
      const hello = new Promise<void>((resolve) => (greeted = resolve));
      this.localsGreeted = this.localsGreeted.then(() => hello);
    }
    return {
      message: (message) => {
        if (message.type === 'call' || message.type === 'answer') calls.handle(message);
        else if (peer) peer.message(message);
        else if (message.type === 'hello' && session.peer.role === 'node') {
          peer = this.#greet(session, calls, message);
          greeted?.();
        }
      },
      tick: () => {
        if (peer) peer.tick();
        else if (!session.connected || session.silentFor > MAX_SILENCE) session.end('it has gone');
      },
      ended: (reason) => {
        calls.ended();
        greeted?.();
        if (peer && !this.closing) this.#ended(peer, reason);
      },
    };
  }

  #greet(session: Session, calls: Calls, hello: Hello): Peer {
    const { fleet, backlog, listener, log, events } = this.#options;
    const peer = new Peer(session, calls, hello, listener);
    fleet.peers.add(peer);
    const pauses = Array.from(
      backlog.queue.pausedQueues,
      (queue) => ({ type: 'pauseQueue', queue, paused: true }) as const,
    );
    // It fails only if the node has gone again.
    if (!peer.shared && pauses.length > 0) peer.sources[0]!.command(pauses).catch(() => {});
    const ids = this.#takenFrom.get(session.peer.id);
    if (ids) session.send({ type: 'disown', ids });
    this.#takenFrom.delete(session.peer.id);
    session.send({ type: 'sync' });
    listener.reshaped();
    if (!session.local) log.info({ node: peer.name }, 'a node has connected');
    events.emit('node:connected', { name: peer.name });
    return peer;
  }

  #ended(peer: Peer, reason: string): void {
    const { fleet, log, events, lost } = this.#options;
    const { name } = peer;
    fleet.peers.delete(peer);
    fleet.reshaped();
    if (reason !== 'bye') this.#rememberJobsOf(peer);
    lost(peer);
    if (reason === 'bye') log.debug({ node: name }, 'a node has stopped');
    else log.warn({ node: name, reason }, 'a node has been lost');
    events.emit('node:disconnected', { name, reason: reason === 'bye' ? 'it stopped' : reason });
  }

  #rememberJobsOf({ session, mirror, parcels }: Peer): void {
    if (!mirror) return;
    const unreceipted = parcels.flatMap(({ jobs }) => jobs.map(({ id }) => id));
    this.#takenFrom.set(session.peer.id, [...mirror.ids, ...unreceipted]);
    if (this.#takenFrom.size > MAX_LOST_NODES) this.#takenFrom.delete(this.#takenFrom.keys().next().value!);
  }

  async #serve(method: string, args: unknown[], jobs: JobCopy[] | undefined): Promise<unknown> {
    const { stores, outbox, submit } = this.#options;
    if (method === 'enqueue' && jobs?.length === 1) return submit(jobs[0]!);
    if (method === 'stores')
      return stores.all().map(({ identity, held, sources }) => ({ identity, held, shards: sources.length }));
    if (method === 'settle') {
      // By the end of the tick, whatever fits the node's free slots has left ahead of the answer.
      outbox.kick();
      return new Promise((resolve) => setImmediate(resolve));
    }
    const [identity, shard, name, rest] = args;
    if (method !== 'source' || !SOURCE_METHODS.includes(name as SourceMethod) || !Array.isArray(rest))
      throw unknownCall(method);
    const source = stores.all().find((store) => store.identity === identity)?.sources[Number(shard)];
    if (!source) throw new JobReactorError('NODE_UNAVAILABLE', 'a node has gone since it was listed; try again');
    return invoke(source, name as SourceMethod, rest);
  }
}
