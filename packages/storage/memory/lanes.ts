// Where ready jobs wait. A route is all that decides which nodes may run a job: its queue, name and placement. A route
// has a lane, which is a list of jobs, for each priority and group.
import type { NodeCapabilities, JobSpec } from '../../core/index.ts';
import { Heap } from './heap.ts';
import { type Job, JobList } from './job.ts';

export class Route {
  readonly key: string;
  readonly spec: JobSpec;
  /** Its lanes that are not parked on a limit. */
  readonly open = new Heap<Lane>(goesBefore);
  /** How many lanes it has, parked or not. */
  lanes = 0;

  constructor(key: string, spec: JobSpec) {
    this.key = key;
    this.spec = spec;
  }

  /** The first of its open lanes whose priority the node takes. */
  best(capabilities: NodeCapabilities): Lane | undefined {
    const { first, items } = this.open;
    if (!first || capabilities.takesPriority(first.priority)) return first;
    let best: Lane | undefined;
    for (const lane of items)
      if (capabilities.takesPriority(lane.priority) && (!best || goesBefore(lane, best))) best = lane;
    return best;
  }
}

export class Lane extends JobList {
  readonly key: string;
  readonly route: Route;
  readonly priority: number;
  readonly group: string | undefined;
  /** The stamp of the job that it was made for. A scan goes through lanes in this order. */
  readonly createdAt: number;
  /** Its order among lanes of its priority: the stamp of its first job, or for a group, of when it was last served. */
  turn: number;
  heapIndex = -1;

  constructor(job: Job, route: Route) {
    super();
    this.key = job.keys.laneKey;
    this.route = route;
    this.priority = job.spec.priority;
    this.group = job.spec.group;
    this.createdAt = job.stamp;
    this.turn = job.stamp;
  }
}

export function goesBefore(a: Lane, b: Lane): boolean {
  return a.priority < b.priority || (a.priority === b.priority && a.turn < b.turn);
}

/** Stamps do not travel between storages. Within a millisecond, generated ids are in the order of their enqueues. */
function cameBackOlder(a: Job, b: Job): boolean {
  return a.cameBack && b.cameBack && (a.enqueuedAt < b.enqueuedAt || (a.enqueuedAt === b.enqueuedAt && a.id < b.id));
}

/** Puts a job at the front of a lane, but behind the older ones that came back before it. */
function putBack(lane: Lane, job: Job, readyStamp: number | undefined): void {
  let next = lane.first;
  while (next && (readyStamp === undefined ? cameBackOlder(next, job) : next.stamp < readyStamp)) next = next.next;
  lane.insertBefore(job, next);
  job.stamp = Math.min(readyStamp ?? job.stamp, (next?.stamp ?? Infinity) - 1);
  // Stamps rise along a lane, which a scan relies on.
  for (let at = job; at.previous && at.previous.stamp >= at.stamp; at = at.previous) at.previous.stamp = at.stamp - 1;
}

export class Lanes {
  readonly all = new Map<string, Lane>();
  readonly routes = new Map<string, Route>();

  /** A job that goes to the front with the stamp that it had before, `readyStamp`, takes its old place among all. */
  add(job: Job, front: boolean, readyStamp?: number): void {
    const lane = this.all.get(job.keys.laneKey);
    if (!lane) {
      const made = this.#make(job);
      if (front) job.stamp = readyStamp ?? job.stamp;
      made.turn = job.stamp;
      made.append(job);
      this.unpark(made);
    } else if (front) {
      putBack(lane, job, readyStamp);
      this.#reorder(lane);
    } else lane.append(job);
  }

  remove(job: Job): void {
    const lane = job.list as Lane;
    lane.remove(job);
    job.cameBack = false;
    if (lane.first) return this.#reorder(lane);
    this.park(lane);
    this.all.delete(lane.key);
    lane.route.lanes--;
    if (lane.route.lanes === 0) this.routes.delete(lane.route.key);
  }

  /** Hides a blocked lane from claims. */
  park(lane: Lane): void {
    lane.route.open.remove(lane);
  }

  unpark(lane: Lane): void {
    if (lane.first) lane.route.open.put(lane);
  }

  unparkAll(): void {
    for (const lane of this.all.values()) if (lane.heapIndex < 0) this.unpark(lane);
  }

  #reorder(lane: Lane): void {
    if (lane.group === undefined) lane.turn = lane.first!.stamp;
    if (lane.heapIndex >= 0) lane.route.open.put(lane);
  }

  #make(job: Job): Lane {
    const { routeKey, laneKey } = job.keys;
    const route = this.routes.get(routeKey) ?? new Route(routeKey, job.spec);
    this.routes.set(routeKey, route);
    route.lanes++;
    const lane = new Lane(job, route);
    this.all.set(laneKey, lane);
    return lane;
  }
}
