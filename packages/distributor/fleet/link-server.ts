// The distributor's end of its sessions, whichever side dialled. It decides who is let in, adds a `NodeLink` to the
// fleet for each node that says hello, and removes it when the session ends. A `jr` command's session only makes calls.
import { hostname } from 'node:os';
import { type Config, type Events, JobReactorError, type Logger, show } from '../../core/index.ts';
import {
  Rpc,
  type Hello,
  type Identity,
  type RpcHandler,
  type Session,
  type SessionHandler,
  LinkManager,
} from '../../wire/index.ts';
import { NodeLink, type NodeLinkOptions } from '../senders/node-link.ts';
import type { DistributorEvents } from '../types.ts';
import type { Fleet } from './fleet.ts';

/** How long a `jr` command, or a node that has not said hello, may be silent. */
const MAX_SILENCE = 10_000;
/** A node keeps its name from newcomers only if it has shown a sign of life this recently. */
const NAME_KEPT_FOR = 1000;

export interface LinkServerOptions {
  distributorId: string;
  config: Config;
  log: Logger;
  events: Events<DistributorEvents>;
  fleet: Fleet;
  linkOptions: NodeLinkOptions;
  serve: RpcHandler;
  /** A node has stopped or been lost, and its jobs are being moved. */
  nodeGone: () => void;
  /** Called four times a second. */
  tick: () => void;
}

export class LinkServer {
  readonly linkManager: LinkManager;
  readonly #options: LinkServerOptions;
  #localNodesLinked: Promise<unknown> = Promise.resolve();
  /** Sessions are being ended on purpose, so their nodes are not lost. */
  #leaving = false;

  constructor(options: LinkServerOptions) {
    const { distributorId, config, log, tick } = options;
    this.#options = options;
    this.linkManager = new LinkManager({
      identity: { role: 'distributor', id: distributorId, name: `${hostname()}-${process.pid}` },
      security: config,
      log,
      admit: (peer) => this.#admit(peer),
      opened: (session) => this.#handlerFor(session),
      tick,
    });
  }

  /** Resolves once every node in this process has said hello, which is a turn of the event loop after it is joined. */
  get localNodesLinked(): Promise<unknown> {
    return this.#localNodesLinked;
  }

  /** Lets no new session start, and says goodbye to the nodes that answer. */
  async leave(): Promise<void> {
    this.#leaving = true;
    this.linkManager.refuseNewSessions();
    const responsive = [...this.#options.fleet.links].filter((link) => link.responsive);
    await Promise.all(responsive.map((link) => link.leave()));
  }

  /**
   * Refuses a node whose name a live node has. A node of that name that is cut off or silent does not count: it may be
   * the newcomer's own process from before a restart, and it goes when its lease runs out.
   */
  #admit({ role, id, name }: Identity): void {
    if (role !== 'node') return;
    const hasTheName = (link: NodeLink): boolean => link.name === name && link.session.peer.id !== id && isAlive(link);
    if (![...this.#options.fleet.links].some(hasTheName)) return;
    const message = `another node named ${show(name)} is connected; give each node a name of its own`;
    throw new JobReactorError('NAME_TAKEN', message);
  }

  #handlerFor(session: Session): SessionHandler {
    const calls = new Rpc(session, this.#options.serve);
    const endWaitForHello = session.local ? this.#waitForLocalHello() : undefined;
    let link: NodeLink | undefined;
    return {
      message: (message) => {
        if (message.type === 'call' || message.type === 'answer') calls.handle(message);
        else if (link) link.receive(message);
        else if (message.type === 'hello' && session.peer.role === 'node') {
          link = this.#addNode(session, calls, message);
          endWaitForHello?.();
        }
      },
      tick: () => {
        if (link) link.tick();
        else if (!session.connected || session.silentFor > MAX_SILENCE) session.end('it has gone');
      },
      ended: (reason) => {
        calls.ended();
        endWaitForHello?.();
        if (link && !this.#leaving) this.#removeNode(link, reason);
      },
    };
  }

  /** Keeps `localNodesLinked` from resolving until the returned function is called. */
  #waitForLocalHello(): () => void {
    let endWait!: () => void;
    const hello = new Promise<void>((resolve) => {
      endWait = resolve;
    });
    this.#localNodesLinked = this.#localNodesLinked.then(() => hello);
    return endWait;
  }

  #addNode(session: Session, calls: Rpc, hello: Hello): NodeLink {
    const { fleet, linkOptions, log, events } = this.#options;
    const link = new NodeLink(session, calls, hello, linkOptions);
    link.strategy.opened?.(hello);
    // Asks for the notices that were stored while there was no link.
    session.send({ type: 'sync' });
    fleet.add(link);
    if (!session.local) log.info({ node: link.name }, 'a node has connected');
    events.emit('node:connected', { name: link.name });
    return link;
  }

  #removeNode(link: NodeLink, reason: string): void {
    const { fleet, log, events, nodeGone } = this.#options;
    const { name } = link;
    fleet.remove(link);
    link.strategy.ended(reason);
    nodeGone();
    if (reason === 'bye') log.debug({ node: name }, 'a node has stopped');
    else log.warn({ node: name, reason }, 'a node has been lost');
    events.emit('node:disconnected', { name, reason: reason === 'bye' ? 'it stopped' : reason });
  }
}

function isAlive({ session }: NodeLink): boolean {
  return session.connected && Math.min(session.silentFor, session.sinceHeartbeat) < NAME_KEPT_FOR;
}
