// Where the router sends a job that the app cannot write to a storage itself. The first of these that applies wins:
//
// 1. A node that may run the job. Most jobs need that node to have a spare slot. Timed, keyed, limited and related
//    jobs do not, since it is the node's storage that keeps their timers, keys, limits and prerequisites.
// 2. A relay: a node that only writes the job to its shared storage, from which any node there can claim it.
// 3. The app's backlog.
import {
  isKeyed,
  isRecurring,
  isTimed,
  type JobCopy,
  JobReactorError,
  type JobSpec,
  type Limits,
  show,
} from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import { isUnfinished, needsMemoryNode } from '../enqueue/job-copies.ts';
import { type AffinityKey, PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import { type Candidates, type Fleet, pickByHash } from '../fleet/fleet.ts';
import type { FleetControls } from '../memory/fleet-controls.ts';
import { affinityKeysOf, type KeyAffinity } from '../memory/key-affinity.ts';
import type { NodeLink } from '../senders/node-link.ts';

export class NodeRoute {
  readonly #fleet: Fleet;
  readonly #backlog: Backlog;
  readonly #affinity: KeyAffinity;
  readonly #controls: FleetControls;
  #waitsForSlots = true;

  constructor(fleet: Fleet, backlog: Backlog, affinity: KeyAffinity, controls: FleetControls) {
    this.#fleet = fleet;
    this.#backlog = backlog;
    this.#affinity = affinity;
    this.#controls = controls;
  }

  /** False if there is no room for the enqueue yet. */
  place(enqueue: PendingEnqueue): boolean {
    const { job, related } = enqueue;
    const candidates = this.#fleet.candidatesFor(job.spec);
    const limits = this.#controls.limitsOf(job.spec, candidates.limits);
    if (related || limits || !needsOnlySlot(job)) return this.#placeWithoutSlot(enqueue);
    // A job that came back from a node takes its place among those that wait, since some of them may be older.
    const joinsBacklog = job.status !== undefined && this.#waitsForSlots && this.#backlog.awaitingSlot.hasReady;
    const free = joinsBacklog ? undefined : this.#nodeWithSlot(job.spec, candidates);
    const link = free ?? this.#relayFor(job.spec, candidates.eligible);
    return link ? link.addIfRoom(enqueue) : this.#backlog.add(enqueue, this.#backlog.awaitingSlot);
  }

  /** For an app that is stopping: from now on, nodes get jobs whether or not they have spare slots. */
  stopWaitingForSlots(): void {
    this.#waitsForSlots = false;
  }

  /** Shares out the backlog's ready jobs among the nodes that have spare slots. */
  fillSpareSlots(): void {
    const fleet = this.#fleet;
    const backlog = this.#backlog;
    const namedNodeIsFree = (spec: JobSpec): boolean => fleet.candidatesFor(spec).named.some(hasSpareSlots);
    while (backlog.awaitingSlot.hasReady) {
      const free = fleet.usable.filter(hasSpareSlots);
      const share = free.length > 1 ? Math.ceil(backlog.awaitingSlot.size / free.length) : Infinity;
      let taken = 0;
      for (const link of free) {
        const copies = backlog.takeReady(link.capabilities, Math.min(link.spareSlots, share), namedNodeIsFree);
        for (const copy of copies) link.add(new PendingEnqueue(copy));
        taken += copies.length;
      }
      // A node may have taken less than its share, which leaves more for the others in another round.
      if (taken === 0 || free.length === 1) return;
    }
  }

  /** Takes out of the backlog the jobs that need not wait there, given the nodes that are linked now. */
  takeFromBacklog(): JobCopy[] {
    const { usable } = this.#fleet;
    if (usable.length === 0) return [];
    // Going through every job that awaits a slot is costly, so it is skipped where `#maySkipSlot` holds for none.
    const someMaySkipSlot =
      !this.#waitsForSlots ||
      this.#controls.hasLimits ||
      usable.some((link) => link.storageIsShared || definesLimits(link));
    const skippingSlot = someMaySkipSlot ? this.#backlog.takeAwaitingSlot((spec) => this.#maySkipSlot(spec)) : [];
    const withNode = this.#backlog.takeAwaitingNode((spec) => this.#hasNodeOrRelay(spec));
    return [...withNode, ...skippingSlot];
  }

  #maySkipSlot(spec: JobSpec): boolean {
    const { eligible } = this.#fleet.candidatesFor(spec);
    if (this.#limitsOf(spec) || (!this.#waitsForSlots && eligible.length > 0)) return true;
    return this.#relayFor(spec, eligible) !== undefined;
  }

  #limitsOf(spec: JobSpec): Limits | undefined {
    return this.#controls.limitsOf(spec, this.#fleet.candidatesFor(spec).limits);
  }

  #hasNodeOrRelay(spec: JobSpec): boolean {
    const { eligible } = this.#fleet.candidatesFor(spec);
    return eligible.length > 0 || this.#relayFor(spec, eligible) !== undefined;
  }

  #nodeWithSlot(spec: JobSpec, { named, eligible }: Candidates): NodeLink | undefined {
    const fleet = this.#fleet;
    const { pausedQueues } = this.#backlog;
    const paused = pausedQueues.size > 0 && pausedQueues.has(spec.queue);
    const free = paused ? undefined : (fleet.pickFreest(named) ?? fleet.pickFreest(eligible));
    if (free || this.#waitsForSlots) return free;
    return fleet.pickInTurn(named.length > 0 ? named : eligible);
  }

  /** A node that can write the job to a shared storage: one of `eligible`, or any node if that is empty. */
  #relayFor(spec: JobSpec, eligible: NodeLink[]): NodeLink | undefined {
    const { usable } = this.#fleet;
    if (!usable.some((link) => link.storageIsShared)) return undefined;
    const requiredStorage = spec.strictNode ? this.#fleet.lastStorageOf(spec.node) : undefined;
    const relays = (eligible.length > 0 ? eligible : usable).filter(
      (link) => link.storageIsShared && (requiredStorage === undefined || link.storageId === requiredStorage),
    );
    const prompt = relays.filter((link) => !link.stalled);
    // Jobs of one name always take the same relay, so that they reach storage in order.
    return pickByHash(spec.name, prompt.length > 0 ? prompt : relays);
  }

  /** Places a timed, keyed, limited or related job, which goes to a node whether or not that has a spare slot. */
  #placeWithoutSlot(enqueue: PendingEnqueue): boolean {
    const fleet = this.#fleet;
    const backlog = this.#backlog;
    const affinity = this.#affinity;
    const { job, jobs, related } = enqueue;
    const queueWithTwin = job.spec.ownId ? backlog.queueOf(job.id) : undefined;
    if (queueWithTwin) return backlog.add(enqueue, queueWithTwin);

    const unfinished = jobs.filter(isUnfinished);
    const memoryOnly = needsMemoryNode(related);
    const fits = (link: NodeLink): boolean =>
      !(memoryOnly && link.storageIsShared) && unfinished.every(({ spec }) => link.capabilities.mayRun(spec));
    const eligible = related ? fleet.usable.filter(fits) : fleet.candidatesFor(job.spec).eligible;
    const keys = unfinished.flatMap((each) => affinityKeysOf(each, this.#limitsOf(each.spec)));

    const limitNodes = affinity.nodesWithLimits(keys);
    const limitNode = limitNodes.find(fits);
    const splitsLimit = limitNodes.some((link) => link !== limitNode);
    if (splitsLimit && enqueue.callerWaits && eligible.length > 0) {
      enqueue.fail(splitLimitError(job, limitNodes));
      return true;
    }

    let link = this.#nodeWithTwin(enqueue, keys, fits) ?? limitNode;
    if (!link && keys.length > 0 && eligible.length > 0 && affinity.awaitsNodes) return false;
    link ??= this.#pickAmong(eligible, job.spec, keys);
    if (!memoryOnly) link ??= this.#relayFor(job.spec, []);
    if (!link) return backlog.add(enqueue, backlog.awaitingNode);
    if (!link.hasRoom) return false;
    affinity.bind(enqueue, keys, link);
    link.add(enqueue);
    return true;
  }

  #nodeWithTwin(enqueue: PendingEnqueue, keys: AffinityKey[], fits: (link: NodeLink) => boolean): NodeLink | undefined {
    const link = this.#affinity.nodeWithTwin(enqueue, keys);
    // A lone new job may go to a node that cannot run it, since it is recalled if it turns out to be no duplicate.
    // Any other job would stay there.
    const mayBeRecalled = enqueue.callerWaits && !enqueue.related;
    return link && (mayBeRecalled || fits(link)) ? link : undefined;
  }

  /** A job with keys is placed by hash, so that all apps pick one node. Its limit outweighs its `node` option. */
  #pickAmong(eligible: NodeLink[], spec: JobSpec, keys: AffinityKey[]): NodeLink | undefined {
    const limit = keys.find(({ isLimit }) => isLimit);
    if (limit) return pickByHash(limit.name, eligible);
    const named = this.#fleet.candidatesFor(spec).named.filter((link) => eligible.includes(link));
    const links = named.length > 0 ? named : eligible;
    return keys[0] ? pickByHash(keys[0].name, links) : this.#fleet.pickInTurn(links);
  }
}

/** Whether the job could start on whichever node first has a slot for it. */
function needsOnlySlot({ spec, status }: JobCopy): boolean {
  if (isKeyed(spec) || isRecurring(spec)) return false;
  return status ? status.state === 'ready' : !isTimed(spec);
}

function hasSpareSlots(link: NodeLink): boolean {
  return link.spareSlots > 0;
}

function definesLimits({ capabilities }: NodeLink): boolean {
  return capabilities.profile.jobs.some(({ limits }) => limits);
}

function splitLimitError({ id, spec }: JobCopy, limitNodes: NodeLink[]): Error {
  const what = spec.flow === undefined ? `the job ${show(spec.name)}` : 'the flow';
  const nodes = limitNodes.map(({ name }) => show(name)).join(' and ');
  const message = `${what} cannot run where its limits are counted, on ${nodes}; memory nodes cannot share a limit, so use Redis`;
  return new JobReactorError('UNSUPPORTED', message, { id });
}
