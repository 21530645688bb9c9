// Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
import { type Abilities, answersTo, type Limits } from '../../core/index.ts';
import type { ClaimedJob } from '../contract.ts';
import { CLOSED_GRACE } from '../rules.ts';
import type { Db, Member } from './db.ts';
import type { Job } from './job.ts';
import { goesBefore, type Lane, type Route } from './lanes.ts';

/** Whether a node that the route prefers could take the lane's next job now. */
export type PreferredIsFree = (route: Route) => boolean;

/**
 * Offers lanes in order to `serve` until it has accepted `slots` times. It accepts by taking the lane's first job out;
 * else it must park the lane, or return `'skip'` to pass over the whole route.
 */
export function serveLanes(
  db: Db,
  abilities: Abilities,
  slots: number,
  preferredIsFree: PreferredIsFree,
  serve: (lane: Lane) => boolean | 'skip',
): void {
  const routes: Route[] = [];
  for (const route of db.lanes.routes.values()) {
    const { spec } = route;
    if (!abilities.fits(spec) || db.pausedQueues.has(spec.queue)) continue;
    if (spec.node === undefined || answersTo(abilities.profile, spec.node) || !preferredIsFree(route))
      routes.push(route);
  }
  for (let left = slots; left > 0;) {
    const lane = nextLane(db, routes, abilities);
    if (!lane) return;
    const { turn, group } = lane;
    if (group !== undefined) lane.turn = db.stamp();
    const served = serve(lane);
    if (served === 'skip') routes.splice(routes.indexOf(lane.route), 1);
    if (served === true) {
      left--;
      db.groupsTurn = group === undefined;
    } else lane.turn = turn;
  }
}

/** The priority of the job that would be served first, preferences and limits aside. */
export function bestPriority(db: Db, abilities: Abilities): number | undefined {
  const routes = [...db.lanes.routes.values()].filter(
    ({ spec }) => abilities.fits(spec) && !db.pausedQueues.has(spec.queue),
  );
  return nextLane(db, routes, abilities)?.priority;
}

function nextLane(db: Db, routes: Route[], abilities: Abilities): Lane | undefined {
  let plain: Lane | undefined;
  let grouped: Lane | undefined;
  for (const route of routes) {
    const lane = route.best(abilities);
    if (!lane) continue;
    if (lane.group === undefined) plain = plain && goesBefore(plain, lane) ? plain : lane;
    else grouped = grouped && goesBefore(grouped, lane) ? grouped : lane;
  }
  if (!plain || !grouped) return plain ?? grouped;
  if (plain.priority !== grouped.priority) return plain.priority < grouped.priority ? plain : grouped;
  return db.groupsTurn ? grouped : plain;
}

export function claim(db: Db, node: Member, slots: number): { claimed: ClaimedJob[]; retryAt: number } {
  const claimed: ClaimedJob[] = [];
  let retryAt = Infinity;
  const preferredIsFree: PreferredIsFree = ({ spec }) =>
    [...db.nodes.values()].some(({ abilities, free, renewedAt }) => {
      return (
        free > 0 &&
        db.now - renewedAt < CLOSED_GRACE &&
        answersTo(abilities.profile, spec.node) &&
        abilities.mayRun(spec)
      );
    });

  serveLanes(db, node.abilities, slots, preferredIsFree, (lane) => {
    if (lane.priority > db.heldPriority) return 'skip';
    const { name } = lane.route.spec;
    const limits = node.abilities.limitsOf(name);
    const block = limits && db.limiter.block(name, lane.group, limits, db.now);
    if (!block) return claimed.push(start(db, node, lane.first!, limits)) > 0;
    if (lane.group !== undefined) return (db.limiter.park(lane, block), false);
    if (block.limit === 'rate') retryAt = Math.min(retryAt, block.until);
    return 'skip';
  });
  return { claimed, retryAt };
}

function start(db: Db, node: Member, job: Job, limits: Limits | undefined): ClaimedJob {
  const { id, spec, args, enqueuedAt, status } = job;
  const { profile } = node.abilities;
  const readyAt = status.node === undefined && !job.timers && !job.links ? enqueuedAt : Math.floor(job.stamp / 1000);
  db.move(job, 'running');
  job.owner = node;
  job.readyAt = readyAt;
  status.startedAt = db.now;
  status.node = profile.name;
  if (limits) db.limiter.take(job, limits, profile.id, db.now);
  if (status.expiresAt !== undefined || status.holdsKey) {
    db.clearTimer(job, 'expiry');
    status.expiresAt = undefined;
    if (!spec.keyUntilEnd) db.releaseKey(job);
    db.changed(job);
  }
  db.journal?.started(job);
  return { id, spec, args, enqueuedAt, readyAt, status };
}
