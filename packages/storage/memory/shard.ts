// The storage contract over one `Db`. `apply` is an exchange, and calls the other files of this folder in order.
import {
  type Clock,
  DAY,
  JOB_STATES,
  type JobSpec,
  type JobState,
  type Limits,
  type StepRecord,
} from '../../core/index.ts';
import type {
  Batch,
  BatchReceipt,
  NodeRequest,
  Notice,
  Overview,
  Reply,
  Request,
  Resolution,
  ScanQuery,
  Shard,
  Signal,
  StoredJob,
  Tally,
} from '../contract.ts';
import { MAIL_LIFE } from '../rules.ts';
import { addBatch } from './add.ts';
import { claim } from './claim.ts';
import { applyCommand } from './commands.ts';
import { type ChangeObserver, Db } from './db.ts';
import type { Job, JoinedNode } from './job.ts';
import { freeStopped, join, leave, namesake, patrol, reconcile } from './leases.ts';
import { applyReport } from './reports.ts';
import { adoptRetention } from './retention.ts';
import { scan } from './scan.ts';

/** A batch for a memory node also says which distributor keeps a copy of its jobs. */
export interface ReplicatedBatch extends Batch {
  replicatedTo?: string;
}

function stored({ id, spec, args, enqueuedAt, acceptedBy, status, keptFor }: Job): StoredJob {
  const dependents = keptFor > 0 ? keptFor + (status.dependents ?? 0) : status.dependents;
  return { id, spec, args, enqueuedAt, acceptedBy, status: { ...status, dependents } };
}

export class MemoryShard implements Shard {
  readonly db: Db;
  readonly #clock: Clock;
  /** By sender: the number of its last batch, and its recent receipts that are not empty. A repeat gets the same. */
  readonly #senders = new Map<string, { last: number; at: number; receipts: Map<number, BatchReceipt> }>();
  #sweptAt = 0;

  constructor(clock: Clock, observer?: ChangeObserver) {
    this.db = new Db(observer);
    this.#clock = clock;
  }

  /** Its unfinished jobs. */
  get size(): number {
    let size = 0;
    for (const { counts } of this.db.counts.values())
      size += counts.ready + counts.scheduled + counts.waiting + counts.retrying + counts.paused + counts.running;
    return size;
  }

  stateOf(id: string): JobState | undefined {
    return this.db.jobs.get(id)?.status.state;
  }

  listen(listener: (signal: Signal) => void, nodeId?: string): () => void {
    this.db.listeners.set(listener, nodeId);
    return () => this.db.listeners.delete(listener);
  }

  async exchange(request: Request): Promise<Reply> {
    return this.apply(request);
  }

  apply(request: Request): Reply {
    const { db } = this;
    db.now = this.#clock.now();
    db.retention = request.retention ? { ...db.fleetRetention, ...request.retention } : db.fleetRetention;
    const reply: Reply = { now: db.now, receipts: [], answers: [], claimed: [], revoked: [], notices: [], more: false };

    const node = request.node && this.#arrive(request.node, reply);
    db.timers.fireDue(db.now);
    const acceptedBy = node?.capabilities.profile.name;
    for (const batch of request.batches ?? []) reply.receipts.push(this.#add(batch, acceptedBy));
    for (const command of request.commands ?? []) reply.answers.push(applyCommand(db, command));
    for (const { to, stamps } of request.acks ?? []) db.mail.acknowledge(to, stamps);
    this.followUp();
    this.#sweep();
    const retryAt = node ? this.#serve(node, request.node!, reply) : Infinity;

    const wakeAt = Math.min(retryAt, db.timers.nextAt);
    if (wakeAt < Infinity) reply.wakeAt = wakeAt;
    reply.notices = this.announce(request.linked, request.node?.id);
    return reply;
  }

  /** Does what follows from the jobs that ended, which may end more jobs. */
  followUp(): void {
    const { followUps } = this.db;
    for (let index = 0; index < followUps.length; index++) followUps[index]!();
    followUps.length = 0;
  }

  /** Signals what the exchange has changed to everyone but its caller, and returns its notices. */
  announce(linked?: string[], caller?: string): Notice[] {
    const { db } = this;
    if (db.wakeOthers || db.limiter.freed)
      this.#signal({ type: 'wake', shard: 0 }, (id) => id !== undefined && id !== caller);
    db.wakeOthers = false;
    db.limiter.freed = false;
    const notices = db.mail.takePosted();
    if (notices.length === 0) return notices;
    for (const to of new Set(notices.map((notice) => notice.to))) {
      if (!linked?.includes(to)) this.#signal({ type: 'mail', shard: 0, to });
    }
    return notices;
  }

  /** Forgets what has run out. */
  #sweep(): void {
    const { db } = this;
    db.pruneCounts();
    if (db.now - this.#sweptAt < MAIL_LIFE / 10) return;
    this.#sweptAt = db.now;
    db.mail.expire(db.now);
    db.unheard.expire(db.now);
    for (const [sender, { at }] of this.#senders) if (db.now - at > DAY) this.#senders.delete(sender);
  }

  #signal(signal: Signal, hears: (nodeId: string | undefined) => boolean = () => true): void {
    for (const [listener, nodeId] of this.db.listeners) if (hears(nodeId)) queueMicrotask(() => listener(signal));
  }

  /** Renews the node's lease and applies its reports. Undefined if it has no lease. */
  #arrive(request: NodeRequest, reply: Reply): JoinedNode | undefined {
    const { db } = this;
    if (request.join && (!request.isUpdate || db.nodes.has(request.id))) {
      reply.nameTakenAt = namesake(db, request.join)?.renewedAt;
      if (reply.nameTakenAt !== undefined) return undefined;
      join(db, request.join, request.stopping !== undefined);
      adoptRetention(db, request.chosenRetention);
      this.#signal({ type: 'nodes' });
    }
    for (const tally of request.tallies ?? []) db.history.add(tally, db.now);
    const node = db.nodes.get(request.id);
    if (!node) {
      reply.standing = 'lost';
      return undefined;
    }
    node.renewedAt = db.now;
    if (request.unbegun) db.limiter.postpone(request.id, db.now);
    else db.limiter.confirm(request.id, db.now);
    freeStopped(db, node, request.stopping);
    if (request.holding) reconcile(db, node, request.holding);
    for (const report of request.reports ?? []) applyReport(db, node, report);
    if (request.patrol && patrol(db, node)) this.#signal({ type: 'nodes' });
    return node;
  }

  #add(batch: ReplicatedBatch, acceptedBy: string | undefined): BatchReceipt {
    const { jobs, flow, token, replicatedTo } = batch;
    const store = (): BatchReceipt => addBatch(this.db, jobs, flow, { acceptedBy, replicatedTo, isReplicated: true });
    if (!token) return store();
    const sender = this.#senders.get(token.sender) ?? { last: -1, at: 0, receipts: new Map<number, BatchReceipt>() };
    if (token.number <= sender.last) return sender.receipts.get(token.number) ?? {};
    const receipt = store();
    sender.last = token.number;
    sender.at = this.db.now;
    if (receipt.duplicates || receipt.refused) sender.receipts.set(token.number, receipt);
    if (sender.receipts.size > 1000) sender.receipts.delete(sender.receipts.keys().next().value!);
    this.#senders.set(token.sender, sender);
    return receipt;
  }

  /** Claims for the node. Returns when a rate limit that stopped the claim has room again. */
  #serve(node: JoinedNode, request: NodeRequest, reply: Reply): number {
    const { claimed, retryAt } = claim(this.db, node, request);
    reply.claimed = claimed;
    reply.revoked = node.revoked.splice(0);
    if (node.messaged.size > 0) {
      reply.messaged = [...node.messaged];
      node.messaged.clear();
    }
    if (!request.leave && this.db.unheard.hasFor(node.capabilities))
      reply.failures = this.db.unheard.take(node.capabilities);
    // The next exchange confirms starts, says whether revoked handlers have returned, or takes more failures.
    reply.more =
      (claimed.length > 0 && this.db.limiter.awaitsConfirmation(request.id)) ||
      (reply.revoked.length > 0 && !!node.stopping?.length) ||
      (reply.failures !== undefined && this.db.unheard.hasFor(node.capabilities));
    node.free = request.free - claimed.length;
    node.running = request.running + claimed.length;
    if (request.leave) {
      leave(this.db, node);
      this.#signal({ type: 'nodes' });
    }
    return retryAt;
  }

  async load(ids: string[]): Promise<Array<StoredJob | undefined>> {
    return ids.map((id) => this.db.jobs.get(id)).map((job) => job && stored(job));
  }

  async scan(query: ScanQuery): Promise<{ jobs: StoredJob[]; cursor?: string; scanned: number }> {
    const page = scan(this.db, query);
    return { ...page, jobs: page.jobs.map(stored) };
  }

  async steps(id: string): Promise<{ steps: StepRecord[] }> {
    return { steps: [...(this.db.jobs.get(id)?.steps?.values() ?? [])] };
  }

  async needs(ids: string[]): Promise<string[][]> {
    return ids.map((id) => this.db.jobs.get(id)?.links?.needs ?? []);
  }

  async mail(to: string): Promise<Notice[]> {
    return this.db.mail.read(to);
  }

  async overview(): Promise<Overview> {
    const { counts, pausedQueues, lanes, nodes } = this.db;
    let oldest = Infinity;
    for (const lane of lanes.all.values()) oldest = Math.min(oldest, lane.first!.stamp);
    const now = this.#clock.now();
    return {
      now,
      counts: [...counts.values()].flatMap(({ queue, name, counts: byState }) =>
        JOB_STATES.filter((state) => byState[state] > 0).map((state) => ({
          queue,
          name,
          state,
          count: byState[state],
        })),
      ),
      pausedQueues: [...pausedQueues],
      controls: this.db.controls.list(now),
      oldestReadyAt: oldest < Infinity ? Math.floor(oldest / 1000) : undefined,
      // A node that has this storage to itself sends no heartbeat, so it counts as seen just now.
      nodes: Array.from(nodes.values(), (node) => ({
        profile: node.capabilities.profile,
        seenAt: this.db.patrolledAt ? node.renewedAt : now,
        running: node.running,
      })),
    };
  }

  async history(resolution: Resolution, times: number[]): Promise<Tally[][]> {
    return this.db.history.read(resolution, times);
  }

  async limitReached(
    { name, group }: Pick<JobSpec, 'name' | 'group'>,
    limits: Limits,
  ): Promise<'concurrency' | 'rate' | undefined> {
    return this.db.limiter.block(name, group, limits, this.#clock.now())?.limit;
  }
}
