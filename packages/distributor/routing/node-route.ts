import {
  type JobCopy,
  isFinal,
  isKeyed,
  isRecurring,
  isTimed,
  JobReactorError,
  type JobSpec,
  show,
} from '../../core/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import { hasProgress } from '../enqueue/related-jobs.ts';
import { type Fleet, pickByHash } from '../fleet/fleet.ts';
import { type KeyAffinity, affinityKeysOf } from '../memory/key-affinity.ts';
import { type AffinityKey, PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { NodeLink } from '../senders/node-link.ts';

/** Whether it only needs a free slot, on whichever node has one first. */
function needsOnlySlot({ spec, status }: JobCopy): boolean {
  if (isKeyed(spec) || isRecurring(spec)) return false;
  return status ? status.state === 'ready' : !isTimed(spec);
}

/** The way of jobs that the app cannot store itself: to a node, else into the backlog. */
export class NodeRoute {
  /** The app is stopping, so nodes get jobs whether they are free or not. */
  stopping = false;
  /** Memory nodes are still finding this app after its boot. A key must hash over them all, as it does in other apps. */
  relinking = (): boolean => false;
  readonly #fleet: Fleet;
  readonly #backlog: Backlog;
  readonly #affinity: KeyAffinity<NodeLink>;

  constructor(fleet: Fleet, backlog: Backlog, affinity: KeyAffinity<NodeLink>) {
    this.#fleet = fleet;
    this.#backlog = backlog;
    this.#affinity = affinity;
  }

  place(enqueue: PendingEnqueue): boolean {
    const fleet = this.#fleet;
    const { spec } = enqueue.job;
    const { eligible, named, limits } = fleet.candidatesFor(spec);
    if (enqueue.related || limits || !needsOnlySlot(enqueue.job)) return this.#placeAtOnce(enqueue);
    const { queue } = this.#backlog;
    const paused = queue.pausedQueues.size > 0 && queue.pausedQueues.has(spec.queue);
    const link =
      (paused ? undefined : (fleet.pickFreest(named) ?? fleet.pickFreest(eligible))) ??
      (this.stopping ? fleet.next(named.length > 0 ? named : eligible) : undefined) ??
      this.#relayFor(spec, eligible);
    return link ? link.hasRoom && link.take(enqueue) : this.#backlog.hold(enqueue, queue);
  }

  /** Fills free slots from the backlog. It comes before new orders, so that none overtakes a job that waits. */
  drain(): void {
    const { queue } = this.#backlog;
    const preferredIsFree = (spec: JobSpec): boolean =>
      this.#fleet.candidatesFor(spec).named.some(({ spareSlots }) => spareSlots > 0);
    for (let moved = true; moved && queue.hasReady;) {
      moved = false;
      const free = this.#fleet.usable.filter(({ spareSlots }) => spareSlots > 0);
      const share = free.length > 1 ? Math.ceil(queue.size / free.length) : Infinity;
      for (const link of free) {
        for (const copy of this.#backlog.takeFor(link.abilities, Math.min(link.spareSlots, share), preferredIsFree))
          moved = link.take(new PendingEnqueue(copy)) && free.length > 1;
      }
    }
  }

  /** Takes out of the backlog what need not wait there, now that the nodes have changed. */
  release(): JobCopy[] {
    const fleet = this.#fleet;
    if (fleet.usable.length === 0) return [];
    const mayGo = (spec: JobSpec): boolean => {
      const { eligible } = fleet.candidatesFor(spec);
      return eligible.length > 0 || this.#relayFor(spec, eligible) !== undefined;
    };
    const leavesQueue = ({ spec }: Pick<JobCopy, 'spec'>): boolean => {
      const { eligible, limits } = fleet.candidatesFor(spec);
      return !!limits || (this.stopping && eligible.length > 0) || this.#relayFor(spec, eligible) !== undefined;
    };
    const mayLeave = fleet.usable.some(
      ({ shared, abilities }) => shared || abilities.profile.jobs.some(({ limits }) => limits),
    );
    const queued = this.stopping || mayLeave ? this.#backlog.queue.takeOut(leavesQueue) : [];
    return [...this.#backlog.takeAwaitingNode(mayGo), ...queued];
  }

  /** A node that can write the job to a shared storage, from where some node can get it. */
  #relayFor(spec: JobSpec, eligible: NodeLink[]): NodeLink | undefined {
    const { usable } = this.#fleet;
    if (!usable.some(({ shared }) => shared)) return undefined;
    const home = spec.strictNode ? this.#fleet.storageOf(spec.node) : undefined;
    const relays = (eligible.length > 0 ? eligible : usable).filter(
      ({ shared, identity }) => shared && (home ?? identity) === identity,
    );
    // Always the same one, so that the jobs reach storage in order.
    return pickByHash(spec.name, relays.some(({ slow }) => !slow) ? relays.filter(({ slow }) => !slow) : relays);
  }

  #placeAtOnce(enqueue: PendingEnqueue): boolean {
    const { job, jobs, related } = enqueue;
    const twinIn = job.spec.ownId ? this.#backlog.shardOf(job.id) : undefined;
    if (twinIn) return this.#backlog.hold(enqueue, twinIn);

    const unfinished = jobs.filter(({ status }) => !status || !isFinal(status.state));
    const begun = hasProgress(related);
    const fits = (link: NodeLink): boolean =>
      !(begun && link.shared) && unfinished.every(({ spec }) => link.abilities.mayRun(spec));
    const candidates = related ? this.#fleet.usable.filter(fits) : this.#fleet.candidatesFor(job.spec).eligible;
    const keys = unfinished.flatMap((each) => affinityKeysOf(each, this.#fleet.candidatesFor(each.spec).limits));

    const limitHolders = new Set(keys.flatMap((key) => (key.isLimit && this.#affinity.holderOf(key)) || []));
    const [limitHolder] = [...limitHolders].filter(fits);
    if (enqueue.open && candidates.length > 0 && limitHolders.size > (limitHolder ? 1 : 0)) {
      enqueue.fail(splitLimit(job, [...limitHolders]));
      return true;
    }
    const holder = this.#nodeWithTwin(enqueue, keys, fits) ?? limitHolder;
    if (!holder && keys.length > 0 && candidates.length > 0 && this.relinking()) return false;
    const link =
      holder ?? this.#choose(job.spec, keys, candidates) ?? (begun ? undefined : this.#relayFor(job.spec, []));
    if (!link) return this.#backlog.hold(enqueue, this.#backlog.awaitingNode);
    if (!link.hasRoom) return false;
    enqueue.keys = link.shared || keys.length === 0 ? undefined : keys;
    for (const key of enqueue.keys ?? []) this.#affinity.take(key, link);
    return link.take(enqueue);
  }

  /** The node that has, or may have, a twin of the job. */
  #nodeWithTwin(
    { job, related, open, scheduleNodeId }: PendingEnqueue,
    keys: AffinityKey[],
    fits: (link: NodeLink) => boolean,
  ): NodeLink | undefined {
    const hasNamesake = ({ replica, abilities }: NodeLink): boolean =>
      abilities.profile.id === scheduleNodeId || !!replica?.get(job.id);
    const holder =
      keys.map((key) => !key.isLimit && this.#affinity.holderOf(key)).find((link) => !!link) ??
      (job.spec.ownId ? [...this.#fleet.links].find(hasNamesake) : undefined);
    // A single new job is recalled if it is no duplicate after all; any other would stay there.
    return holder && ((open && !related) || fits(holder)) ? holder : undefined;
  }

  #choose(spec: JobSpec, keys: AffinityKey[], candidates: NodeLink[]): NodeLink | undefined {
    const limit = keys.find(({ isLimit }) => isLimit);
    if (limit) return pickByHash(limit.text, candidates);
    const named = this.#fleet.candidatesFor(spec).named.filter((link) => candidates.includes(link));
    const links = named.length > 0 ? named : candidates;
    return keys[0] ? pickByHash(keys[0].text, links) : this.#fleet.next(links);
  }
}

function splitLimit({ id, spec }: JobCopy, holders: NodeLink[]): Error {
  const what = spec.flow === undefined ? `the job ${show(spec.name)}` : 'the flow';
  const nodes = holders.map(({ name }) => show(name)).join(' and ');
  const message = `${what} cannot run where its limits are counted, on ${nodes}; memory nodes cannot share a limit, so use Redis`;
  return new JobReactorError('UNSUPPORTED', message, { id });
}
