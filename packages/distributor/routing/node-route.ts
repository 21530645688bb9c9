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
import { hasBegun } from '../enqueue/related-jobs.ts';
import { type Fleet, hashedTo } from '../fleet/fleet.ts';
import { type Holds, keysOf } from '../memory/key-affinity.ts';
import { type Key, Order } from '../enqueue/pending-enqueue.ts';
import type { Peer } from '../senders/node-link.ts';

/** Whether it only needs a free slot, on whichever node has one first. */
function isLoose({ spec, status }: JobCopy): boolean {
  if (isKeyed(spec) || isRecurring(spec)) return false;
  return status ? status.state === 'ready' : !isTimed(spec);
}

/** The way of jobs that the app cannot store itself: to a node, else into the backlog. */
export class NodeRoute {
  /** The app is stopping, so nodes get jobs whether they are free or not. */
  spilling = false;
  /** Memory nodes are still finding this app after its boot. A key must hash over them all, as it does in other apps. */
  relinking = (): boolean => false;
  readonly #fleet: Fleet;
  readonly #backlog: Backlog;
  readonly #holds: Holds<Peer>;

  constructor(fleet: Fleet, backlog: Backlog, holds: Holds<Peer>) {
    this.#fleet = fleet;
    this.#backlog = backlog;
    this.#holds = holds;
  }

  place(order: Order): boolean {
    const fleet = this.#fleet;
    const { spec } = order.job;
    const { eligible, named, limits } = fleet.plan(spec);
    if (order.family || limits || !isLoose(order.job)) return this.#placeAtOnce(order);
    const { queue } = this.#backlog;
    const paused = queue.pausedQueues.size > 0 && queue.pausedQueues.has(spec.queue);
    const peer =
      (paused ? undefined : (fleet.freest(named) ?? fleet.freest(eligible))) ??
      (this.spilling ? fleet.next(named.length > 0 ? named : eligible) : undefined) ??
      this.#porterOf(spec, eligible);
    return peer ? peer.hasRoom && peer.take(order) : this.#backlog.hold(order, queue);
  }

  /** Fills free slots from the backlog. It comes before new orders, so that none overtakes a job that waits. */
  drain(): void {
    const { queue } = this.#backlog;
    const preferredIsFree = (spec: JobSpec): boolean => this.#fleet.plan(spec).named.some(({ credit }) => credit > 0);
    for (let moved = true; moved && queue.hasReady;) {
      moved = false;
      const free = this.#fleet.usable.filter(({ credit }) => credit > 0);
      const share = free.length > 1 ? Math.ceil(queue.size / free.length) : Infinity;
      for (const peer of free) {
        for (const copy of this.#backlog.takeFor(peer.abilities, Math.min(peer.credit, share), preferredIsFree))
          moved = peer.take(new Order(copy)) && free.length > 1;
      }
    }
  }

  /** Takes out of the backlog what need not wait there, now that the nodes have changed. */
  release(): JobCopy[] {
    const fleet = this.#fleet;
    if (fleet.usable.length === 0) return [];
    const mayGo = (spec: JobSpec): boolean => {
      const { eligible } = fleet.plan(spec);
      return eligible.length > 0 || this.#porterOf(spec, eligible) !== undefined;
    };
    const leavesQueue = ({ spec }: Pick<JobCopy, 'spec'>): boolean => {
      const { eligible, limits } = fleet.plan(spec);
      return !!limits || (this.spilling && eligible.length > 0) || this.#porterOf(spec, eligible) !== undefined;
    };
    const mayLeave = fleet.usable.some(
      ({ shared, abilities }) => shared || abilities.profile.jobs.some(({ limits }) => limits),
    );
    const queued = this.spilling || mayLeave ? this.#backlog.queue.takeOut(leavesQueue) : [];
    return [...this.#backlog.unpark(mayGo), ...queued];
  }

  /** A node that can write the job to a shared storage, from where some node can get it. */
  #porterOf(spec: JobSpec, eligible: Peer[]): Peer | undefined {
    const { usable } = this.#fleet;
    if (!usable.some(({ shared }) => shared)) return undefined;
    const home = spec.strictNode ? this.#fleet.storageOf(spec.node) : undefined;
    const porters = (eligible.length > 0 ? eligible : usable).filter(
      ({ shared, identity }) => shared && (home ?? identity) === identity,
    );
    // Always the same one, so that the jobs reach storage in order.
    return hashedTo(spec.name, porters.some(({ slow }) => !slow) ? porters.filter(({ slow }) => !slow) : porters);
  }

  #placeAtOnce(order: Order): boolean {
    const { job, jobs, family } = order;
    const twinIn = job.spec.ownId ? this.#backlog.shardOf(job.id) : undefined;
    if (twinIn) return this.#backlog.hold(order, twinIn);

    const unfinished = jobs.filter(({ status }) => !status || !isFinal(status.state));
    const begun = hasBegun(family);
    const fits = (peer: Peer): boolean =>
      !(begun && peer.shared) && unfinished.every(({ spec }) => peer.abilities.mayRun(spec));
    const candidates = family ? this.#fleet.usable.filter(fits) : this.#fleet.plan(job.spec).eligible;
    const keys = unfinished.flatMap((each) => keysOf(each, this.#fleet.plan(each.spec).limits));

    const limitHolders = new Set(keys.flatMap((key) => (key.isLimit && this.#holds.holderOf(key)) || []));
    const [limitHolder] = [...limitHolders].filter(fits);
    if (order.open && candidates.length > 0 && limitHolders.size > (limitHolder ? 1 : 0)) {
      order.fail(splitLimit(job, [...limitHolders]));
      return true;
    }
    const holder = this.#twinHolder(order, keys, fits) ?? limitHolder;
    if (!holder && keys.length > 0 && candidates.length > 0 && this.relinking()) return false;
    const peer =
      holder ?? this.#choose(job.spec, keys, candidates) ?? (begun ? undefined : this.#porterOf(job.spec, []));
    if (!peer) return this.#backlog.hold(order, this.#backlog.parked);
    if (!peer.hasRoom) return false;
    order.keys = peer.shared || keys.length === 0 ? undefined : keys;
    for (const key of order.keys ?? []) this.#holds.take(key, peer);
    return peer.take(order);
  }

  /** The node that has, or may have, a twin of the job. */
  #twinHolder({ job, family, open, twinOn }: Order, keys: Key[], fits: (peer: Peer) => boolean): Peer | undefined {
    const hasNamesake = ({ mirror, abilities }: Peer): boolean =>
      abilities.profile.id === twinOn || !!mirror?.get(job.id);
    const holder =
      keys.map((key) => !key.isLimit && this.#holds.holderOf(key)).find((peer) => !!peer) ??
      (job.spec.ownId ? [...this.#fleet.peers].find(hasNamesake) : undefined);
    // A single new job is recalled if it is no duplicate after all; any other would stay there.
    return holder && ((open && !family) || fits(holder)) ? holder : undefined;
  }

  #choose(spec: JobSpec, keys: Key[], candidates: Peer[]): Peer | undefined {
    const limit = keys.find(({ isLimit }) => isLimit);
    if (limit) return hashedTo(limit.text, candidates);
    const named = this.#fleet.plan(spec).named.filter((peer) => candidates.includes(peer));
    const peers = named.length > 0 ? named : candidates;
    return keys[0] ? hashedTo(keys[0].text, peers) : this.#fleet.next(peers);
  }
}

function splitLimit({ id, spec }: JobCopy, holders: Peer[]): Error {
  const what = spec.flow === undefined ? `the job ${show(spec.name)}` : 'the flow';
  const nodes = holders.map(({ name }) => show(name)).join(' and ');
  const message = `${what} cannot run where its limits are counted, on ${nodes}; memory nodes cannot share a limit, so use Redis`;
  return new JobReactorError('UNSUPPORTED', message, { id });
}
