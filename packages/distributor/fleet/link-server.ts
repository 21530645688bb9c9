// The distributor's side of its links: who is let in, and what nodes and `jr` commands may ask.
import { type JobCopy, type Events, JobReactorError, type Logger, type Receipt, show } from '../../core/index.ts';
import { invoke, SOURCE_METHODS, type SourceMethod } from '../../storage/index.ts';
import { Calls, type Hello, type Identity, type Session, type SessionHandler, unknownCall } from '../../wire/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { Fleet } from './fleet.ts';
import type { EnqueueBuffer } from '../enqueue/enqueue-buffer.ts';
import { NodeLink, type NodeLinkListener } from '../senders/node-link.ts';
import type { StoreDirectory } from '../admin/store-directory.ts';
import type { DistributorEvents } from '../types.ts';

/** For a client, or a node that has not said hello. */
const MAX_SILENCE = 10_000;
/** Most lost nodes never return, so only the latest are remembered. */
const MAX_LOST_NODES = 32;

export interface LinkServerOptions {
  fleet: Fleet;
  backlog: Backlog;
  buffer: EnqueueBuffer;
  stores: StoreDirectory;
  listener: NodeLinkListener;
  log: Logger;
  events: Events<DistributorEvents>;
  submit: (job: JobCopy) => Promise<Receipt>;
  lost: (link: NodeLink) => void;
}

const alive = ({ session }: NodeLink): boolean =>
  session.connected && Math.min(session.silentFor, session.unvouchedFor) < 1000;

export class LinkServer {
  /** The links are being closed on purpose. */
  closing = false;
  /** Resolves once every node in this process has said hello, which takes a tick after it is joined. */
  localNodesLinked: Promise<unknown> = Promise.resolve();
  readonly #options: LinkServerOptions;
  /** The ids of the jobs that each lost memory node had. If it returns, what it made of them must not count. */
  readonly #jobsOfLostNodes = new Map<string, string[]>();

  constructor(options: LinkServerOptions) {
    this.#options = options;
  }

  /** A namesake that is cut off or silent may be this node's last life, and is left to its lease. */
  admit({ role, id, name }: Identity): void {
    if (
      role === 'node' &&
      [...this.#options.fleet.links].some((link) => link.name === name && link.session.peer.id !== id && alive(link))
    )
      throw new JobReactorError(
        'NAME_TAKEN',
        `another node named ${show(name)} is connected; give each node a name of its own`,
      );
  }

  opened(session: Session): SessionHandler {
    const calls = new Calls(session, (method, args, jobs) => this.#serve(method, args, jobs));
    let link: NodeLink | undefined;
    let greeted: (() => void) | undefined;
    if (session.local) {
      const hello = new Promise<void>((resolve) => (greeted = resolve));
      this.localNodesLinked = this.localNodesLinked.then(() => hello);
    }
    return {
      message: (message) => {
        if (message.type === 'call' || message.type === 'answer') calls.handle(message);
        else if (link) link.message(message);
        else if (message.type === 'hello' && session.peer.role === 'node') {
          link = this.#greet(session, calls, message);
          greeted?.();
        }
      },
      tick: () => {
        if (link) link.tick();
        else if (!session.connected || session.silentFor > MAX_SILENCE) session.end('it has gone');
      },
      ended: (reason) => {
        calls.ended();
        greeted?.();
        if (link && !this.closing) this.#ended(link, reason);
      },
    };
  }

  #greet(session: Session, calls: Calls, hello: Hello): NodeLink {
    const { fleet, backlog, listener, log, events } = this.#options;
    const link = new NodeLink(session, calls, hello, listener);
    fleet.links.add(link);
    const pauses = Array.from(
      backlog.queue.pausedQueues,
      (queue) => ({ type: 'pauseQueue', queue, paused: true }) as const,
    );
    // It fails only if the node has gone again.
    if (!link.shared && pauses.length > 0) link.sources[0]!.command(pauses).catch(() => {});
    const ids = this.#jobsOfLostNodes.get(session.peer.id);
    if (ids) session.send({ type: 'disown', ids });
    this.#jobsOfLostNodes.delete(session.peer.id);
    session.send({ type: 'sync' });
    listener.changed();
    if (!session.local) log.info({ node: link.name }, 'a node has connected');
    events.emit('node:connected', { name: link.name });
    return link;
  }

  #ended(link: NodeLink, reason: string): void {
    const { fleet, log, events, lost } = this.#options;
    const { name } = link;
    fleet.links.delete(link);
    fleet.changed();
    if (reason !== 'bye') this.#rememberJobsOf(link);
    lost(link);
    if (reason === 'bye') log.debug({ node: name }, 'a node has stopped');
    else log.warn({ node: name, reason }, 'a node has been lost');
    events.emit('node:disconnected', { name, reason: reason === 'bye' ? 'it stopped' : reason });
  }

  #rememberJobsOf({ session, replica, batches }: NodeLink): void {
    if (!replica) return;
    const unreceipted = batches.flatMap(({ jobs }) => jobs.map(({ id }) => id));
    this.#jobsOfLostNodes.set(session.peer.id, [...replica.ids, ...unreceipted]);
    if (this.#jobsOfLostNodes.size > MAX_LOST_NODES)
      this.#jobsOfLostNodes.delete(this.#jobsOfLostNodes.keys().next().value!);
  }

  async #serve(method: string, args: unknown[], jobs: JobCopy[] | undefined): Promise<unknown> {
    const { stores, buffer, submit } = this.#options;
    if (method === 'enqueue' && jobs?.length === 1) return submit(jobs[0]!);
    if (method === 'stores')
      return stores.all().map(({ identity, held, sources }) => ({ identity, held, shards: sources.length }));
    if (method === 'settle') {
      // By the end of the tick, whatever fits the node's free slots has left ahead of the answer.
      buffer.requestFlush();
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
