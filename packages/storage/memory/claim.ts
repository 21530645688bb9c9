// Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
import { type NodeCapabilities, answersTo, type Limits } from '../../core/index.ts';
import type { ClaimedJob, NodeRequest } from '../contract.ts';
import { CLOSED_GRACE } from '../rules.ts';
import type { Db } from './db.ts';
import { Heap, type HeapItem } from './heap.ts';
import type { Job, JoinedNode } from './job.ts';
import { goesBefore, type Lane, type Route } from './lanes.ts';

/** Whether a node that the route prefers could take the lane's next job now. */
export type PreferredIsFree = (route: Route) => boolean;

/** What came of offering a lane: its first job was taken out, it was parked, or its whole route is to be passed over. */
type Served = 'taken' | 'parked' | 'skip';

/** Offers lanes to `serve`, best first, until it has taken `slots` jobs. */
export function serveLanes(
  db: Db,
  capabilities: NodeCapabilities,
  slots: number,
  preferredIsFree: PreferredIsFree,
  serve: (lane: Lane) => Served,
): void {
  const offers = new Offers(capabilities);
  for (const route of db.lanes.routes.values()) {
    const { spec } = route;
    if (!capabilities.fits(spec) || db.pausedQueues.has(spec.queue)) continue;
    if (spec.node === undefined || answersTo(capabilities.profile, spec.node) || !preferredIsFree(route))
      offers.add(route);
  }
  for (let left = slots; left > 0;) {
    const lane = offers.take(db.groupsTurn);
    if (!lane) return;
    const { turn, group } = lane;
    if (group !== undefined) lane.turn = db.stamp();
    const served = serve(lane);
    if (served === 'taken') {
      left--;
      db.groupsTurn = group === undefined;
    } else lane.turn = turn;
    if (served !== 'skip') offers.add(lane.route);
  }
}

interface Offer extends HeapItem {
  lane: Lane;
}

const offeredBefore = (a: Offer, b: Offer): boolean => goesBefore(a.lane, b.lane);

/** The best lane of each route, in order, so that the cost of a job hardly grows with the number of job names. */
class Offers {
  readonly #plain = new Heap(offeredBefore);
  readonly #grouped = new Heap(offeredBefore);
  readonly #capabilities: NodeCapabilities;

  constructor(capabilities: NodeCapabilities) {
    this.#capabilities = capabilities;
  }

  add(route: Route): void {
    const lane = route.best(this.#capabilities);
    if (lane) (lane.group === undefined ? this.#plain : this.#grouped).put({ lane, heapIndex: -1 });
  }

  take(groupsTurn: boolean): Lane | undefined {
    const plain = this.#plain.first?.lane.priority ?? Infinity;
    const grouped = this.#grouped.first?.lane.priority ?? Infinity;
    const heap = grouped < plain || (grouped === plain && groupsTurn) ? this.#grouped : this.#plain;
    const offer = heap.first;
    if (offer) heap.remove(offer);
    return offer?.lane;
  }
}

/** The priority of the job that would be served first, preferences and limits aside. */
export function bestPriority(db: Db, capabilities: NodeCapabilities): number | undefined {
  let best = Infinity;
  for (const route of db.lanes.routes.values()) {
    const priority = route.best(capabilities)?.priority ?? Infinity;
    if (priority < best && capabilities.fits(route.spec) && !db.pausedQueues.has(route.spec.queue)) best = priority;
  }
  return best === Infinity ? undefined : best;
}

export function claim(db: Db, node: JoinedNode, request: NodeRequest): { claimed: ClaimedJob[]; retryAt: number } {
  const { slots, worstPriority = Infinity } = request;
  const claimed: ClaimedJob[] = [];
  let retryAt = Infinity;
  const preferredIsFree: PreferredIsFree = ({ spec }) =>
    [...db.nodes.values()].some(({ capabilities, free, renewedAt }) => {
      return (
        free > 0 &&
        db.now - renewedAt < CLOSED_GRACE &&
        answersTo(capabilities.profile, spec.node) &&
        capabilities.mayRun(spec)
      );
    });

  serveLanes(db, node.capabilities, slots, preferredIsFree, (lane) => {
    if (lane.priority > db.backlogPriority || lane.priority > worstPriority) return 'skip';
    const { name } = lane.route.spec;
    const defined = node.capabilities.limitsOf(name);
    const job = lane.first!.spec;
    const limits = db.controls.isEmpty ? defined : db.controls.limitsOf(job, defined);
    const hold = db.controls.isEmpty ? undefined : db.controls.holdOn(job, defined, db.now);
    // A pause or a throttle blocks a lane as a rate limit that is used up does.
    const block = hold
      ? { limit: 'rate' as const, until: hold.until ?? Infinity }
      : limits && db.limiter.block(name, lane.group, limits, db.now);
    if (!block) {
      claimed.push(start(db, node, lane.first!, limits));
      return 'taken';
    }
    if (lane.group !== undefined) {
      db.limiter.park(lane, block);
      return 'parked';
    }
    if (block.limit === 'rate') retryAt = Math.min(retryAt, block.until);
    return 'skip';
  });
  return { claimed, retryAt };
}

function start(db: Db, node: JoinedNode, job: Job, limits: Limits | undefined): ClaimedJob {
  const { id, spec, args, enqueuedAt, status } = job;
  const { profile } = node.capabilities;
  // A job that was ready from its enqueue may have waited in an app's backlog, so its stamp here would be too late.
  const readyAt = status.node === undefined && !job.timers && !job.links ? enqueuedAt : Math.floor(job.stamp / 1000);
  job.readyStamp = job.stamp;
  db.move(job, 'running');
  job.owner = node;
  status.startedAt = db.now;
  status.node = profile.name;
  if (limits) db.limiter.take(job, limits, profile.id, db.now);
  if (status.expiresAt !== undefined || status.holdsKey) {
    db.clearTimer(job, 'expiry');
    status.expiresAt = undefined;
    if (!spec.keyUntilEnd) db.releaseKey(job);
    db.changed(job);
  }
  db.observer?.started(job);
  return { id, spec, args, enqueuedAt, readyAt, status };
}
