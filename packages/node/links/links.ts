// The node's side of its links: jobs come in; receipts, free slots, notices and changes go out.
import {
  Alarm,
  type Config,
  type JobCopy,
  hasCode,
  JobReactorError,
  type Logger,
  MINUTE,
  type Notice,
  oncePerTick,
  realTime,
  shardOf,
} from '../../core/index.ts';
import {
  CLOSED_GRACE,
  invoke,
  isFullPage,
  type ReplicatedShard,
  type Renewal,
  type Reply,
  SOURCE_METHODS,
  type SourceMethod,
  sourceOf,
} from '../../storage/index.ts';
import {
  Calls,
  type Hello,
  type Message,
  type Session,
  type SessionHandler,
  Switchboard,
  unknownCall,
} from '../../wire/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { Receipt } from '../types.ts';

/** A distributor that has been away for longer, or for a lease while this much piled up, gets a new session when it returns. */
const MAX_ABSENCE = 10 * MINUTE;
const MAX_BACKLOG_BYTES = 256 * 2 ** 20;
/** No slot is left free for the jobs of a distributor that has been silent for this long. */
const MAX_SILENCE = 1500;
/** Well short of the 50 ms after which an app turns to storage itself, and no longer heeds the receipt. */
const MAX_WITHHOLDING = 10;

export interface LinksOptions {
  id: string;
  name: string;
  config: Config;
  log: Logger;
  buffers: ShardBuffer[];
  /** The node's storage, if that is its own memory. */
  memory: ReplicatedShard | undefined;
  /** The process ends with this node, so a distributor in it cannot take the node's jobs. */
  ownsProcess: boolean;
  hello: () => Hello;
  free: () => number;
  changed: () => void;
  refused: (error: JobReactorError) => void;
}

interface Link {
  session: Session;
  calls: Calls;
  /** The free slots that it was last told of. */
  told: number;
  /** The best priority among the jobs that it holds for this node. */
  heldPriority?: number;
  /** Receipts that wait for the outcomes of their jobs, which spares a write and a wake-up for each quick `call`. */
  withheld: Message[];
}

export class Links {
  readonly switchboard: Switchboard;
  /** The ids of the distributors that notices can go straight to. */
  linked: string[] = [];
  everLinked = false;
  readonly #options: LinksOptions;
  readonly #links = new Map<string, Link>();
  readonly #mailWanted = new Set<string>();
  /** By the end of the tick, a job that ends at once has its outcome gathered. */
  readonly #releaseSoon = oncePerTick(() => {
    const { buffers } = this.#options;
    if (buffers.some(({ busy, loaded }) => busy || loaded)) this.#overdue.by(realTime.now() + MAX_WITHHOLDING);
    else this.announce(buffers[0]!, { notices: [] });
  });
  /** The exchange that the receipts wait for may be stuck behind an outage. */
  readonly #overdue = new Alarm(realTime, () => {
    if ([...this.#links.values()].some(({ withheld }) => withheld.length > 0))
      this.announce(this.#options.buffers[0]!, { notices: [] });
  });
  /** The exchange that is being announced has added to the withheld receipts. */
  #withholding = false;
  #leaving = false;

  constructor(options: LinksOptions) {
    const { id, name, config, log } = options;
    this.#options = options;
    this.switchboard = new Switchboard({
      identity: { role: 'node', id, name },
      security: config,
      log,
      opened: (session) => this.#opened(session),
      refused: (error) => options.refused(error),
      tick: () => {
        this.#findLinked();
        this.#giveWay();
      },
    });
  }

  get renewals(): Renewal[] {
    return [...this.#links.values()].flatMap(({ session }) => this.switchboard.vouching(session) ?? []);
  }

  sayHello(): void {
    for (const { session } of this.#links.values()) session.send({ type: 'hello', ...this.#options.hello() });
  }

  announce(buffer: ShardBuffer, { notices }: Pick<Reply, 'notices'>): void {
    if (this.#withholding && notices.length === 0) this.#releaseSoon();
    else
      for (const { session, withheld } of this.#links.values())
        for (const each of withheld.splice(0)) session.send(each);
    this.#withholding = false;
    if (notices.length > 0) this.#deliver(buffer.index, notices);
    if (notices.length > 0 && this.#options.memory) this.#queueOutcomes(notices);
    for (const [keeper, changes] of this.#options.memory?.changes() ?? [])
      this.#links.get(keeper)?.session.send({ type: 'changes', ...changes });
    const free = this.#options.free();
    for (const link of this.#links.values()) {
      // Until it has a receipt, a distributor counts those slots as taken anyway.
      if (link.told !== free && link.session.connected && link.withheld.length === 0)
        link.session.send({ type: 'slots', free: (link.told = free) });
      link.session.flush();
    }
  }

  /** Passes on what storage holds for a distributor. One that is missed comes again when the distributor next asks. */
  fetchMail(buffer: ShardBuffer, to: string): void {
    // Distributors ask every second, and must not pile up their questions behind an outage.
    const box = `${buffer.index} ${to}`;
    if (!this.#links.has(to) || this.#mailWanted.has(box)) return;
    this.#mailWanted.add(box);
    // Its acknowledgements go first, or the same notices would come again.
    (buffer.loaded ? buffer.flushed() : Promise.resolve())
      .then(() => {
        this.#mailWanted.delete(box);
        return buffer.shard.mail(to);
      })
      .then(
        (notices) => this.#deliver(buffer.index, notices, isFullPage(notices) || undefined),
        () => {},
      );
  }

  /** Has a distributor route a job, as only it knows the other memory nodes. Undefined if none can. */
  async enqueue(job: JobCopy, preferred: string | undefined): Promise<Receipt | undefined> {
    const link = this.#reachable(preferred);
    try {
      return (await link?.calls.call('enqueue', [], [job])) as Receipt | undefined;
    } catch (error) {
      if (hasCode(error, 'NODE_UNAVAILABLE', 'STOPPED')) return undefined;
      throw error;
    }
  }

  /** Resolves once each distributor has sent whatever it holds for this node. */
  async settle(): Promise<void> {
    await Promise.allSettled(
      [...this.#links.values()].filter(({ session }) => session.connected).map(({ calls }) => calls.call('settle')),
    );
  }

  /** Asks for no more jobs, and gives back at once those that are tied to nothing here. */
  startLeaving(): void {
    this.#leaving = true;
    const { memory } = this.#options;
    for (const [id, { session }] of this.#links) {
      session.send({ type: 'leaving' });
      if (!memory || !this.#outlives(session)) continue;
      const limited = new Set(
        this.#options
          .hello()
          .profile.jobs.filter(({ limits }) => limits)
          .map(({ name }) => name),
      );
      const jobs = memory.takeOut(({ replicatedTo, spec, status }) => {
        const tied =
          (spec.flow ?? spec.parent ?? spec.key) !== undefined || !!status.children || limited.has(spec.name);
        return replicatedTo === id && status.state !== 'running' && !tied;
      });
      if (jobs.length > 0) session.send({ type: 'returned', jobs });
      session.flush();
    }
  }

  /** Says goodbye, after which distributors send the jobs that they keep elsewhere. Resolves with how many have no such hope. */
  async leave(): Promise<number> {
    const { memory, buffers } = this.#options;
    this.switchboard.leaving = true;
    const heir = this.#reachable(undefined)?.session.peer.id;
    if (memory && heir !== undefined) {
      memory.reassign((keeper) => keeper === undefined || !this.#outlives(this.#links.get(keeper)?.session), heir);
      this.announce(buffers[0]!, { notices: [] });
    }
    await Promise.all(
      [...this.#links.values()].filter(({ session }) => session.connected).map(({ session }) => session.leave()),
    );
    return heir === undefined ? (memory?.shard.size ?? 0) : 0;
  }

  #reachable(preferred: string | undefined): Link | undefined {
    const links = [this.#links.get(preferred ?? ''), ...this.#links.values()];
    return links.find((link) => link && this.#outlives(link.session) && link.session.silentFor < 5000);
  }

  #outlives(session: Session | undefined): boolean {
    return !!session?.connected && !(session.local && this.#options.ownsProcess);
  }

  #findLinked(): void {
    this.linked = [...this.#links]
      .filter(([, { session }]) => session.connected && !session.congested)
      .map(([id]) => id);
  }

  /** A memory node has jobs of its own, such as retries and limited ones, which must not go before more urgent held ones. */
  #giveWay(): void {
    const { memory, buffers } = this.#options;
    let best = Infinity;
    for (const { session, heldPriority = Infinity } of this.#links.values())
      if (session.connected && session.silentFor < MAX_SILENCE) best = Math.min(best, heldPriority);
    if (memory?.giveWayTo(best)) buffers[0]!.requestClaim();
  }

  #deliver(shard: number, notices: Notice[], more?: boolean): void {
    for (const to of this.linked) {
      const theirs = notices.filter((notice) => notice.to === to);
      if (theirs.length > 0) this.#links.get(to)?.session.send({ type: 'notices', shard, notices: theirs, more });
    }
  }

  /**
   * A distributor drops its copy of a job on hearing that the job has ended. If the outcome waited for a better link
   * and this node died first, nobody would have either. So on memory it goes ahead of that news, whatever the link.
   */
  #queueOutcomes(notices: Notice[]): void {
    if (this.linked.length === this.#links.size) return;
    for (const [id, { session }] of this.#links) {
      if (this.linked.includes(id)) continue;
      const outcomes = notices.filter(({ to, state, again }) => to === id && state !== 'running' && !again);
      if (outcomes.length > 0) session.send({ type: 'notices', shard: 0, notices: outcomes });
    }
  }

  #opened(session: Session): SessionHandler {
    const { memory, buffers, log, hello, free, changed } = this.#options;
    const { id, name } = session.peer;
    const link: Link = {
      session,
      calls: new Calls(session, (method, args) => this.#serve(method, args)),
      told: free(),
      withheld: [],
    };
    this.#links.set(id, link);
    this.everLinked = true;
    this.#findLinked();
    // If we have met before, it took this node for dead, and has sent those jobs elsewhere.
    for (const job of memory?.dropJobsOf(id) ?? [])
      buffers[0]!.revoke(job, new JobReactorError('LEASE_LOST', 'this node lost its lease, so the job runs elsewhere'));
    session.send({ type: 'hello', ...hello() });
    session.send(this.#leaving ? { type: 'leaving' } : { type: 'slots', free: link.told });
    if (!session.local) log.info({ distributor: name }, 'linked to a distributor');
    changed();
    return {
      message: (message) => this.#heard(link, message),
      tick: () => {
        // The session is kept for minutes in case the app returns, but a job's `ctx.enqueue` must not wait for that.
        if (session.closedFor > CLOSED_GRACE) link.calls.ended();
        if (session.silentFor > (session.backlogBytes > MAX_BACKLOG_BYTES ? this.#options.config.lease : MAX_ABSENCE))
          session.end('it does not answer');
        else if (session.connected && link.told !== free()) session.send({ type: 'slots', free: (link.told = free()) });
      },
      ended: (reason) => {
        this.#links.delete(id);
        this.#findLinked();
        this.#giveWay();
        link.calls.ended();
        if (this.#leaving) return;
        if (reason === 'bye') memory?.reassign((keeper) => keeper === id, undefined);
        log.info({ distributor: name, reason: reason === 'bye' ? 'it stopped' : reason }, 'a distributor has gone');
      },
    };
  }

  #heard(link: Link, message: Message): void {
    const { session, calls } = link;
    const { buffers, memory } = this.#options;
    const from = session.peer.id;
    switch (message.type) {
      case 'jobs': {
        const { number, jobs, flow } = message;
        const batch = memory
          ? { jobs, flow, replicatedTo: from }
          : { jobs, flow, token: message.token ?? { sender: session.id, number } };
        return buffers[shardOf(jobs[0]!.id, buffers.length)]!.add(batch, (receipt) => {
          // An app in this process is blocked along with the job, and would wake to find its deadline passed.
          if (!message.patient || session.local || receipt.refused)
            return session.send({ type: 'receipt', number, receipt });
          this.#withholding = link.withheld.push({ type: 'receipt', number, receipt }) > 0;
        });
      }
      case 'ack':
        return buffers[message.shard]?.acknowledge(from, message.stamps);
      case 'held':
        link.heldPriority = message.priority;
        return this.#giveWay();
      case 'sync':
        return buffers.forEach((buffer) => this.fetchMail(buffer, from));
      case 'recall': {
        const jobs =
          memory?.takeOut(({ id, replicatedTo, owner }) => id === message.id && replicatedTo === from && !owner) ?? [];
        if (jobs.length > 0) session.send({ type: 'returned', jobs });
        // A goodbye may come next, and what is unsent then is dropped.
        return session.flush();
      }
      case 'disown':
        return memory?.disown(from, new Set(message.ids));
      case 'call':
      case 'answer':
        return calls.handle(message);
      default:
    }
  }

  async #serve(method: string, [index, name, args]: unknown[]): Promise<unknown> {
    const buffer = this.#options.buffers[index as number];
    if (method !== 'source' || !buffer || !SOURCE_METHODS.includes(name as SourceMethod) || !Array.isArray(args))
      throw unknownCall(method);
    return invoke(
      sourceOf(buffer.shard, (commands) => buffer.command(commands)),
      name as SourceMethod,
      args,
    );
  }
}
