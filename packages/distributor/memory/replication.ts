// The link strategy for memory nodes, and the app's end of their replication. A memory node's jobs would die with it,
// so the node reports each change to them, and the app keeps a replica. If the node goes, the replica's jobs are routed
// again. The rest of the distributor reaches this module only through `LinkStrategy`.
import type { BatchReceipt, Clock, JobCopy, NodeProfile } from '../../core/index.ts';
import {
  type Command,
  commandsFor,
  invoke,
  MemoryShard,
  type Source,
  sourceOf,
  sourceOver,
  type Store,
} from '../../storage/index.ts';
import type { Hello, Message } from '../../wire/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import { isUnfinished } from '../enqueue/job-copies.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { OutgoingBatch } from '../senders/batch-sender.ts';
import type { LinkStrategy } from '../senders/link-strategy.ts';
import type { NodeLink } from '../senders/node-link.ts';
import type { FleetControls } from './fleet-controls.ts';
import type { KeyAffinity } from './key-affinity.ts';
import { Replica } from './replica.ts';

/** Most lost nodes never return, so only the latest are remembered. */
const MAX_LOST_NODES = 32;

export interface ReplicationOptions {
  clock: Clock;
  backlog: Backlog;
  affinity: KeyAffinity;
  controls: FleetControls;
  /** Finds a new place for enqueues that a node never answered. */
  reroute: (enqueues: PendingEnqueue[]) => void;
  /** Finds a new place for jobs that a node had stored and will not run. */
  takeBack: (copies: JobCopy[]) => void;
  /** A memory node has gone, and with it any job that no app had a replica of. */
  jobsMayBeLost: () => void;
}

/** By the id of a lost node, the ids of its jobs, which have gone elsewhere. Oldest node first. */
type LostNodes = Map<string, string[]>;

/** Returns the function that makes the strategy of each link to a memory node. */
export function createReplication(options: ReplicationOptions): (link: NodeLink) => LinkStrategy {
  const lostNodes: LostNodes = new Map();
  return (link) => new ReplicatedNode(link, lostNodes, options);
}

class ReplicatedNode implements LinkStrategy {
  readonly #link: NodeLink;
  readonly #lostNodes: LostNodes;
  readonly #options: ReplicationOptions;
  readonly #replica = new Replica();
  #announcedPriority: number | undefined;

  constructor(link: NodeLink, lostNodes: LostNodes, options: ReplicationOptions) {
    this.#link = link;
    this.#lostNodes = lostNodes;
    this.#options = options;
  }

  opened(hello: Hello): void {
    this.#options.controls.opened(this.#link, hello.controls);
    this.#copyPausedQueues();
    this.#disownMovedJobs();
  }

  /** Tells the node the best priority that waits for it in the backlog, so that it starts no worse job of its own. */
  beforeSend(): void {
    const { capabilities, session } = this.#link;
    const priority = this.#options.backlog.awaitingSlot.bestPriority(capabilities);
    if (priority === this.#announcedPriority) return;
    this.#announcedPriority = priority;
    session.send(priority === undefined ? { type: 'held' } : { type: 'held', priority });
  }

  gotReceipt(batch: OutgoingBatch, receipt: BatchReceipt): void {
    const { clock, affinity, controls } = this.#options;
    this.#replica.addStored(batch.jobs, receipt, clock.now());
    affinity.applyReceipt(this.#link, batch, receipt);
    for (const { affinityKeys, job } of batch.enqueues) if (affinityKeys) this.#recallIfMisplaced(job);
    if (controls.hasLimits) this.#gather(batch.jobs.map(({ id }) => id));
  }

  gotMessage(message: Message): void {
    const { affinity, controls, takeBack } = this.#options;
    if (message.type === 'changes') {
      this.#replica.apply(message);
      affinity.releaseJobs(this.#link, message.dropped);
      for (const copy of message.copies) this.#recallIfMisplaced(copy);
      if (controls.hasLimits)
        this.#gather([...message.copies.map(({ id }) => id), ...message.statuses.map(([id]) => id)]);
    } else if (message.type === 'controls') {
      controls.received(this.#link, message.controls);
    } else if (message.type === 'returned') {
      const ids = message.jobs.map(({ id }) => id);
      for (const id of ids) this.#replica.delete(id);
      affinity.releaseJobs(this.#link, ids);
      takeBack(message.jobs);
    }
  }

  /**
   * Callers need not wait for a silent node, since the app holds their jobs and sends them elsewhere if the node is
   * lost. Those whose jobs have an id or a unique key do wait, since only the node knows whether they are duplicates.
   */
  unresponsive(): void {
    for (const enqueue of this.#unansweredEnqueues()) {
      const mayBeDuplicate = enqueue.affinityKeys?.some(({ isLimit }) => !isLimit);
      if (!mayBeDuplicate) enqueue.accept(true);
    }
  }

  ended(reason: string): void {
    const { affinity, backlog, reroute, jobsMayBeLost } = this.#options;
    if (reason !== 'bye') this.#rememberAsLost();
    affinity.releaseNode(this.#link);
    backlog.addInterrupted(this.#replica.copies, this.#link.capabilities.profile.retryJobsAtStart);
    reroute(this.#unansweredEnqueues());
    jobsMayBeLost();
  }

  /** A node that stops before it gets our goodbye relies on this app to pass its jobs on. */
  missedGoodbye(): void {
    this.#options.takeBack(this.#replica.copies.filter(isUnfinished));
  }

  hasJob(id: string): boolean {
    return this.#replica.get(id) !== undefined;
  }

  jobs(): JobCopy[] {
    return this.#replica.copies;
  }

  /** Reads are answered from the replica, so that one busy node does not block a monitor. Commands go to the node. */
  lastKnownStore(): Store {
    const { store, capabilities } = this.#link;
    const { backlog, clock } = this.#options;
    const command: Source['command'] = (commands) => store.sources[0]!.command(commands);
    // Every listing of stores calls this method, so the jobs are copied only if they are read.
    let snapshot: Source | undefined;
    const source = sourceOver((method, args) => {
      if (method === 'command') return invoke(store.sources[0]!, method, args);
      const controls = commandsFor(backlog.controls.list(clock.now()), clock.now());
      snapshot ??= sourceOf(snapshotOf(capabilities.profile, this.#replica.copies, controls, clock), command);
      return invoke(snapshot, method, args);
    });
    return { ...store, sources: [source] };
  }

  #gather(ids: string[]): void {
    const jobs = ids.flatMap((id) => this.#replica.get(id) ?? []);
    this.#options.controls.gather(this.#link, jobs);
  }

  #unansweredEnqueues(): PendingEnqueue[] {
    return this.#link.batches.flatMap(({ enqueues }) => enqueues);
  }

  /** A memory node's storage is its own, so it does not know of the queues that were paused before it linked. */
  #copyPausedQueues(): void {
    const { pausedQueues } = this.#options.backlog;
    if (pausedQueues.size === 0) return;
    const commands = Array.from(pausedQueues, (queue) => ({ type: 'pauseQueue', queue, paused: true }) as const);
    // The call fails only if the node has gone again.
    this.#link.store.sources[0]!.command(commands).catch(() => {});
  }

  #rememberAsLost(): void {
    const lostNodes = this.#lostNodes;
    const unanswered = this.#link.batches.flatMap(({ jobs }) => jobs.map(({ id }) => id));
    lostNodes.set(this.#link.session.peer.id, [...this.#replica.ids, ...unanswered]);
    if (lostNodes.size <= MAX_LOST_NODES) return;
    const [oldest] = lostNodes.keys();
    lostNodes.delete(oldest!);
  }

  /** If this node was taken for lost, its jobs have gone elsewhere, and what it made of them since must not count. */
  #disownMovedJobs(): void {
    const { session } = this.#link;
    const ids = this.#lostNodes.get(session.peer.id);
    if (!ids) return;
    this.#lostNodes.delete(session.peer.id);
    session.send({ type: 'disown', ids });
  }

  /**
   * Asks the node to give back a job that it has stored and cannot run. A job is sent to the node that has its twin,
   * whatever that node can run. The twin may have ended by then, or the job may be a schedule that replaces it.
   */
  #recallIfMisplaced({ id, spec }: JobCopy): void {
    const { capabilities, session } = this.#link;
    if ((spec.flow ?? spec.parent) !== undefined || capabilities.mayRun(spec)) return;
    const wasStored = this.#replica.get(id)?.spec === spec;
    if (wasStored) session.send({ type: 'recall', id });
  }
}

/** A storage that looks like the node's own: it has the node, these jobs, and what the commands set. */
function snapshotOf(profile: NodeProfile, copies: JobCopy[], commands: Command[], clock: Clock): MemoryShard {
  const jobs = copies.map((job) =>
    job.status?.state === 'running' ? { ...job, status: { ...job.status, node: profile.name } } : job,
  );
  const running = jobs.filter(({ status }) => status?.state === 'running').length;
  const shard = new MemoryShard(clock);
  shard.apply({ node: { id: profile.id, join: profile, slots: 0, free: 0, running }, batches: [{ jobs }], commands });
  return shard;
}
