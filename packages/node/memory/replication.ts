// The node's end of replication. A memory node's jobs would die with it, so the distributor that sent each job keeps a
// copy, and sends the job elsewhere if the node is lost. This class keeps those copies up to date, and gives jobs back
// when asked or when the node stops. The node reaches it only through `StorageMode`.
import {
  Condition,
  hasCode,
  isFinal,
  type JobCopy,
  type NewJob,
  type Notice,
  type SharedControl,
  within,
} from '../../core/index.ts';
import { type ReplicatedBatch, type ReplicatedShard, SharedControls } from '../../storage/index.ts';
import type { Message, Session } from '../../wire/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import { leaseLostError } from '../run/runner.ts';
import type { LinkAccess, LinkHooks, NodeAccess } from '../storage-mode.ts';
import type { Receipt } from '../types.ts';

/** No slot is left free for the backlog of a distributor that has been silent for this long. */
const BACKLOG_SILENCE = 1500;
/** A distributor that has been silent for this long is not trusted with more jobs. */
const TAKEOVER_SILENCE = 5000;
/** Long enough for two tries at a link that is down. */
const RELINK_WAIT = 1250;

interface Distributor extends LinkAccess {
  /** The best (lowest) priority among the jobs that wait in its backlog for this node. */
  backlogPriority?: number;
}

export class Replication implements LinkHooks {
  readonly controls: SharedControls;
  readonly #storage: ReplicatedShard;
  readonly #node: NodeAccess;
  readonly #buffer: ShardBuffer;
  /** Those that have a link, by id. */
  readonly #distributors = new Map<string, Distributor>();
  #leaving = false;
  /** At the goodbye, some distributor took on the jobs that had no other copy. */
  #hasSuccessor = false;
  /** The distributors whose links ended with no goodbye while this node was leaving. */
  readonly #lostWhileLeaving = new Set<string | undefined>();
  readonly #linksChanged = new Condition();

  constructor(storage: ReplicatedShard, node: NodeAccess) {
    this.#storage = storage;
    this.#node = node;
    this.#buffer = node.buffers[0]!;
    this.controls = new SharedControls(storage.shard.db, node.options.clock, (control) => this.#share([control]));
  }

  opened({ session, calls }: LinkAccess): void {
    const { id } = session.peer;
    this.#distributors.set(id, { session, calls });
    // If we have jobs of this distributor's from an earlier link, it took us for dead and has sent them elsewhere.
    for (const jobId of this.#storage.dropJobsOf(id)) this.#node.revoke(this.#buffer, jobId, leaseLostError());
    this.#lostWhileLeaving.delete(id);
    this.#linksChanged.changed();
  }

  ended({ session }: LinkAccess, reason: string): void {
    const { id } = session.peer;
    this.#distributors.delete(id);
    this.#yieldToBacklogs();
    if (reason !== 'bye' && this.#leaving) this.#lostWhileLeaving.add(id);
    // A distributor that said goodbye has dropped its copies. Its jobs go on here with none.
    if (reason === 'bye' && !this.#leaving) this.#storage.reassign((replicatedTo) => replicatedTo === id, undefined);
  }

  batchOf({ session }: LinkAccess, { jobs, flow }: Extract<Message, { type: 'jobs' }>): ReplicatedBatch {
    return { jobs, flow, replicatedTo: session.peer.id };
  }

  received({ session }: LinkAccess, message: Message): void {
    const from = session.peer.id;
    switch (message.type) {
      case 'held':
        this.#distributors.get(from)!.backlogPriority = message.priority;
        return this.#yieldToBacklogs();
      case 'recall': {
        const ids = new Set(message.others).add(message.id);
        return giveBack(
          session,
          this.#storage.takeOut(({ id, replicatedTo, owner }) => ids.has(id) && replicatedTo === from && !owner),
        );
      }
      case 'controls':
        this.#share(this.controls.merge(message.controls), session);
        return this.#buffer.requestExchange();
      case 'disown':
        return this.#storage.disown(from, new Set(message.ids));
      default:
    }
  }

  published(notices: Notice[], reachableIds: string[]): void {
    if (notices.length > 0 && reachableIds.length < this.#distributors.size)
      this.#queueOutcomesForUnreachable(notices, reachableIds);
    for (const [id, changes] of this.#storage.changes())
      this.#distributors.get(id)?.session.send({ type: 'changes', ...changes });
  }

  tick(): void {
    this.#yieldToBacklogs();
    this.#linksChanged.changed();
  }

  /** Gives back at once the waiting jobs that any node could take. The rest go at the goodbye, as copies. */
  startedLeaving(): void {
    this.#leaving = true;
    const { jobs: definedJobs } = this.#node.profile();
    const namesWithLimits = new Set(definedJobs.filter(({ limits }) => limits).map(({ name }) => name));
    for (const { name, limits } of this.#storage.shard.db.controls.list(0)) if (limits) namesWithLimits.add(name!);
    for (const [id, { session }] of this.#distributors) {
      if (!this.#outlivesNode(session)) continue;
      const jobs = this.#storage.takeOut(({ replicatedTo, spec, status }) => {
        const hasRelatives = (spec.flow ?? spec.parent) !== undefined || Boolean(status.children);
        const isTiedHere = hasRelatives || spec.key !== undefined || namesWithLimits.has(spec.name);
        return replicatedTo === id && status.state !== 'running' && !isTiedHere;
      });
      giveBack(session, jobs);
    }
  }

  /**
   * A distributor whose link is down may have taken this node for dead, and run its jobs elsewhere. Handing them to a
   * successor would run them again, so the link gets a chance to come back first: `opened` then drops those jobs.
   */
  async prepareGoodbye(maxWait: number): Promise<void> {
    const isInDoubt = (): boolean =>
      this.#findDistributor() !== undefined &&
      this.#storage.shard.size > 0 &&
      [...this.#distributors.values()].some(({ session }) => !session.connected);
    if (!isInDoubt()) return;
    const settled = this.#linksChanged.until(() => !isInDoubt());
    await within(Math.min(maxWait, RELINK_WAIT), settled);
  }

  /** Each job that has no copy in a distributor which outlives this node is copied to one that does. */
  beforeGoodbye(): void {
    const successor = this.#findDistributor();
    if (!successor) return;
    this.#hasSuccessor = true;
    const lacksCopy = (id: string | undefined): boolean =>
      id === undefined || !this.#outlivesNode(this.#distributors.get(id)?.session);
    this.#storage.reassign(lacksCopy, successor.session.peer.id);
  }

  warnOfLostJobs(): void {
    if (this.#hasSuccessor) return this.#warnOfUnconfirmedJobs();
    const lost = this.#storage.shard.size;
    if (lost === 0) return;
    this.#node.log.warn(
      `${lost} unfinished jobs end with this node: its storage is memory, and no distributor is there to take them`,
    );
  }

  /**
   * Has a distributor route a job of `ctx.enqueue`, since only a distributor knows the other memory nodes. The one that
   * keeps the copy of the enqueuing job is asked if it can be. Resolves with undefined if none could take the job.
   */
  async enqueueThroughDistributor(job: NewJob, fromId: string): Promise<Receipt | undefined> {
    const distributor = this.#findDistributor(this.#storage.distributorOf(fromId));
    try {
      const receipt = await distributor?.calls.call('enqueue', [], [job]);
      if (receipt) return receipt as Receipt;
    } catch (error) {
      if (!hasCode(error, 'NODE_UNAVAILABLE', 'STOPPED')) throw error;
    }
    // The distributor may have routed the job to this node, and gone before it answered. Storing it again would double
    // it, because storage looks for a duplicate only of an id that the user chose.
    const isHereAlready = !job.spec.ownId && this.#storage.shard.stateOf(job.id) !== undefined;
    return isHereAlready ? { id: job.id, duplicate: false, held: false } : undefined;
  }

  #warnOfUnconfirmedJobs(): void {
    if (this.#lostWhileLeaving.size === 0) return;
    const { length } = this.#storage.takeOut(
      ({ replicatedTo, status }) => this.#lostWhileLeaving.has(replicatedTo) && !isFinal(status.state),
    );
    if (length === 0) return;
    this.#node.log.warn(`${length} unfinished jobs may end with this node: the app that was to take them has gone`);
  }

  #share(controls: SharedControl[], except?: Session): void {
    if (controls.length === 0) return;
    for (const { session } of this.#distributors.values())
      if (session !== except) session.send({ type: 'controls', controls });
  }

  /** A distributor that can take jobs from this node: `preferredId` if that one can. */
  #findDistributor(preferredId?: string): Distributor | undefined {
    const preferred = preferredId === undefined ? undefined : this.#distributors.get(preferredId);
    return [preferred, ...this.#distributors.values()].find(
      (each) => each && this.#outlivesNode(each.session) && each.session.silentFor < TAKEOVER_SILENCE,
    );
  }

  /** Whether the distributor is connected, and is not in a process that ends when this node does. */
  #outlivesNode(session: Session | undefined): boolean {
    if (!session?.connected) return false;
    return !(session.local && this.#node.options.ownsProcess);
  }

  /** Jobs that wait here, such as retries, must not take slots ahead of more urgent ones in a distributor's backlog. */
  #yieldToBacklogs(): void {
    let best = Infinity;
    for (const { session, backlogPriority = Infinity } of this.#distributors.values())
      if (session.connected && session.silentFor < BACKLOG_SILENCE) best = Math.min(best, backlogPriority);
    const hasFreedJobs = this.#storage.giveWayTo(best);
    if (hasFreedJobs) this.#buffer.requestClaim();
  }

  /**
   * A distributor drops its copy of a job when the changes say that the job has ended. If the outcome waited in storage
   * for a better link and this node died first, the distributor would have neither the job nor its outcome. So outcomes
   * are queued ahead of the changes even on a link that is down or congested, each after its job's last progress.
   */
  #queueOutcomesForUnreachable(notices: Notice[], reachableIds: string[]): void {
    for (const [id, { session }] of this.#distributors) {
      if (reachableIds.includes(id)) continue;
      const isOutcome = (notice?: Notice): boolean => notice?.to === id && notice.state !== 'running' && !notice.again;
      const outcomes = notices.filter((notice, index) => {
        const next = notices[index + 1];
        return isOutcome(notice) || (isOutcome(next) && notice.to === id && notice.ticket === next!.ticket);
      });
      if (outcomes.length > 0) session.send({ type: 'notices', shard: 0, notices: outcomes });
    }
  }
}

function giveBack(session: Session, jobs: JobCopy[]): void {
  if (jobs.length > 0) session.send({ type: 'returned', jobs });
  // The jobs have left storage, and a goodbye from the distributor would drop a message that is still unsent.
  session.flush();
}
