// All of a node's links to distributors. It opens a `Link` for each session, and after each exchange it sends every
// distributor its receipts, its notices and the number of free slots.
import {
  Alarm,
  type Config,
  type JobReactorError,
  type Logger,
  type Notice,
  oncePerTurn,
  realTime,
} from '../../core/index.ts';
import { type Hello, type Session, type SessionHandler, LinkManager } from '../../wire/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { LinkHooks } from '../storage-mode.ts';
import { Link, type LinkServices } from './link.ts';
import { MailForwarder } from './mail-forwarder.ts';
import { UnsentProgress } from './unsent-progress.ts';

/** Well short of the 50 ms after which an app gives up on a receipt, and sends the batch to storage itself. */
const MAX_RECEIPT_DELAY = 10;

export interface LinksOptions {
  nodeId: string;
  nodeName: string;
  config: Config;
  log: Logger;
  buffers: ShardBuffer[];
  hooks: LinkHooks | undefined;
  hello: () => Hello;
  freeSlots: () => number;
  /** These jobs failed in a distributor's backlog. */
  onFailures: LinkServices['onFailures'];
  onOpened: () => void;
  /** A distributor turned the node away for a reason that trying again will not mend, such as a wrong secret. */
  onRefused: (error: JobReactorError) => void;
}

export class Links {
  readonly linkManager: LinkManager;

  readonly #options: LinksOptions;
  readonly #services: LinkServices;
  /** By distributor id. */
  readonly #links = new Map<string, Link>();
  readonly #unsentProgress = new UnsentProgress();
  #reachableIds: string[] = [];
  #everLinked = false;
  #leaving = false;
  /** A link has delayed a receipt since the last `publish`. */
  #hasNewDelayedReceipts = false;
  readonly #reviewDelayedReceiptsSoon = oncePerTurn(() => this.#reviewDelayedReceipts());
  /** The exchange that the delayed receipts wait for may be stuck behind an outage. */
  readonly #receiptsOverdue = new Alarm(realTime, () => {
    if ([...this.#links.values()].some((link) => link.hasDelayedReceipts)) this.#publishWithoutNotices();
  });

  constructor(options: LinksOptions) {
    const { nodeId, nodeName, config, log, buffers, hooks, freeSlots } = options;
    this.#options = options;
    this.#services = {
      buffers,
      hooks,
      freeSlots,
      onFailures: options.onFailures,
      lease: config.lease,
      mail: new MailForwarder((shard, notices, more) => this.#sendNotices(shard, notices, more)),
      onReceiptDelayed: () => {
        this.#hasNewDelayedReceipts = true;
      },
    };
    this.linkManager = new LinkManager({
      identity: { role: 'node', id: nodeId, name: nodeName },
      security: config,
      log,
      opened: (session) => this.#open(session),
      refused: options.onRefused,
      tick: () => {
        this.#updateReachableIds();
        hooks?.tick();
      },
    });
  }

  /** The distributors that this node takes notices to itself: their links are connected and keeping up. */
  get reachableIds(): string[] {
    return this.#reachableIds;
  }

  get everLinked(): boolean {
    return this.#everLinked;
  }

  /** Tells every distributor the node's profile again, because it has changed. */
  sayHello(): void {
    for (const { session } of this.#links.values()) session.send({ type: 'hello', ...this.#options.hello() });
  }

  /** Sends distributors the news of an exchange. It has all been written to their sockets when this returns. */
  publish(shard: number, notices: Notice[]): void {
    // Receipts that this very exchange delayed wait for the next one, unless a packet of notices goes out anyway.
    if (this.#hasNewDelayedReceipts && notices.length === 0) this.#reviewDelayedReceiptsSoon();
    else for (const link of this.#links.values()) link.sendDelayedReceipts();
    this.#hasNewDelayedReceipts = false;

    const outgoing = this.#withUnsentProgress(notices);
    if (outgoing.length > 0) this.#sendNotices(shard, outgoing, undefined);
    this.#options.hooks?.published(outgoing, this.#reachableIds);
    const freeSlots = this.#options.freeSlots();
    for (const link of this.#links.values()) link.flush(freeSlots);
  }

  /** Passes on the notices that storage keeps for a distributor, if that distributor has a link here. */
  forwardMail(buffer: ShardBuffer, distributorId: string): void {
    if (this.#links.has(distributorId)) this.#services.mail.forward(buffer, distributorId);
  }

  /** Resolves once each connected distributor has sent whatever jobs it has waiting for this node. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.#connectedLinks().map(({ calls }) => calls.call('settle')));
  }

  /** Asks the distributors for no more jobs. The links stay open for the outcomes of those that are running. */
  startLeaving(): void {
    this.#leaving = true;
    for (const { session } of this.#links.values()) session.send({ type: 'leaving' });
    this.#options.hooks?.startedLeaving();
  }

  /**
   * Says goodbye on every link, within `timeLeft` if all goes well. Resolves once each connected distributor has
   * received all that was sent, or has gone.
   */
  async leave(timeLeft: number): Promise<void> {
    await this.#options.hooks?.prepareGoodbye(timeLeft / 2);
    this.linkManager.refuseNewSessions();
    this.#options.hooks?.beforeGoodbye();
    this.#publishWithoutNotices();
    await Promise.all(this.#connectedLinks().map((link) => link.leave()));
  }

  #open(session: Session): SessionHandler {
    const { hooks, log, hello, freeSlots, onOpened } = this.#options;
    const link = new Link(session, this.#services);
    this.#links.set(session.peer.id, link);
    this.#everLinked = true;
    this.#updateReachableIds();
    hooks?.opened(link);

    session.send({ type: 'hello', ...hello() });
    if (this.#leaving) session.send({ type: 'leaving' });
    else link.advertiseSlots(freeSlots());
    if (!session.local) log.info({ distributor: session.peer.name }, 'linked to a distributor');
    onOpened();
    return {
      message: (message) => link.receive(message),
      tick: () => link.tick(),
      ended: (reason) => this.#remove(link, reason),
    };
  }

  #remove(link: Link, reason: string): void {
    const { hooks, log } = this.#options;
    const { id, name } = link.session.peer;
    this.#links.delete(id);
    this.#updateReachableIds();
    hooks?.ended(link, reason);
    link.calls.ended();
    if (this.#leaving) return;
    log.info({ distributor: name, reason: reason === 'bye' ? 'it stopped' : reason }, 'a distributor has gone');
  }

  #withUnsentProgress(notices: Notice[]): Notice[] {
    if (this.#reachableIds.length === this.#links.size && this.#unsentProgress.isEmpty) return notices;
    const unreachableIds = [...this.#links.keys()].filter((id) => !this.#reachableIds.includes(id));
    return this.#unsentProgress.putBeforeOutcomes(notices, unreachableIds);
  }

  #sendNotices(shard: number, notices: Notice[], more: true | undefined): void {
    for (const id of this.#reachableIds) {
      const theirs = notices.filter(({ to }) => to === id);
      if (theirs.length > 0) this.#links.get(id)?.session.send({ type: 'notices', shard, notices: theirs, more });
    }
  }

  /** By now a job that ends at once has its report in a buffer. With no exchange coming, the receipts go now. */
  #reviewDelayedReceipts(): void {
    const isExchangeComing = this.#options.buffers.some(({ busy, hasWork }) => busy || hasWork);
    if (isExchangeComing) this.#receiptsOverdue.by(realTime.now() + MAX_RECEIPT_DELAY);
    else this.#publishWithoutNotices();
  }

  #publishWithoutNotices(): void {
    this.publish(0, []);
  }

  #connectedLinks(): Link[] {
    return [...this.#links.values()].filter(({ session }) => session.connected);
  }

  #updateReachableIds(): void {
    this.#reachableIds = this.#connectedLinks()
      .filter(({ session }) => !session.congested)
      .map(({ session }) => session.peer.id);
  }
}
