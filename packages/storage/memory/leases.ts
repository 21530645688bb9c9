// Nodes joining, renewing, dying and leaving.
import { NodeCapabilities, type NodeProfile } from '../../core/index.ts';
import { CLOSED_GRACE, OUTAGE } from '../rules.ts';
import type { Db } from './db.ts';
import type { Job, JoinedNode } from './job.ts';
import { handBack, interrupt } from './reports.ts';

const isPresent = (db: Db, id: string): boolean => [...db.listeners.values()].includes(id);

/** The present node that already has this name. */
export function namesake(db: Db, { id, name }: NodeProfile): JoinedNode | undefined {
  return [...db.nodes].find(
    ([other, { capabilities }]) => other !== id && capabilities.profile.name === name && isPresent(db, other),
  )?.[1];
}

export function join(db: Db, profile: NodeProfile, reportsStopping: boolean): void {
  const capabilities = new NodeCapabilities(profile);
  const known = db.nodes.get(profile.id);
  const stopping = reportsStopping ? [] : undefined;
  const hasSubscribed = isPresent(db, profile.id);
  if (known) known.capabilities = capabilities;
  else
    db.nodes.set(profile.id, {
      capabilities,
      renewedAt: db.now,
      free: 0,
      running: 0,
      revoked: [],
      messaged: new Set(),
      stopping,
      hasSubscribed,
    });
  // Its limits may be looser than those that parked a lane.
  db.lanes.unparkAll();
}

/** Frees the permits of the revoked jobs that the node knows of, and no longer lists among `ids`. */
export function freeStopped(db: Db, node: JoinedNode, ids: string[] = []): void {
  if (!node.stopping?.length) return;
  const goesOn = new Set([...ids, ...node.revoked]);
  for (const { id, permit } of node.stopping) if (!goesOn.has(id)) db.limiter.free(permit);
  node.stopping = node.stopping.filter(({ id }) => goesOn.has(id));
}

function forget(db: Db, { capabilities, stopping = [] }: JoinedNode): void {
  db.nodes.delete(capabilities.profile.id);
  for (const { permit } of stopping) db.limiter.free(permit);
  db.lanes.unparkAll();
}

/** Latest first, so that putting each at the front of its lane restores their order. */
function jobsOf(db: Db, node: JoinedNode): Job[] {
  const jobs: Job[] = [];
  for (let job = db.lists.running.last; job; job = job.previous) if (job.owner === node) jobs.push(job);
  return jobs;
}

/** Hands back the jobs that storage has down as the node's, and that the node is not `holding`. */
export function reconcile(db: Db, node: JoinedNode, holding: string[]): void {
  const held = new Set(holding);
  for (const job of jobsOf(db, node)) if (!held.has(job.id)) handBack(db, job);
}

export function leave(db: Db, node: JoinedNode): void {
  reconcile(db, node, []);
  forget(db, node);
}

/** Looks for dead nodes, and takes their jobs from them. Returns whether it found one. */
export function patrol(db: Db, by: JoinedNode): boolean {
  // After a spell with no patrol, or once the clock has been set back, every lease starts afresh.
  const silence = db.now - db.patrolledAt;
  if (silence < 0 || silence > Math.min(OUTAGE, 0.75 * by.capabilities.profile.lease)) db.leasesFrom = db.now;
  db.patrolledAt = db.now;
  const before = db.nodes.size;
  for (const [id, node] of db.nodes) {
    node.renewedAt = Math.min(node.renewedAt, db.now);
    const heardAt = Math.max(node.renewedAt, db.leasesFrom);
    const isSubscribed = isPresent(db, id);
    node.hasSubscribed ||= isSubscribed;
    // A node that never subscribed has only its lease.
    node.closedAt = isSubscribed || !node.hasSubscribed ? undefined : (node.closedAt ?? db.now);
    const closedFor = db.now - Math.max(node.closedAt ?? db.now, heardAt);
    const { lease, retryJobsAtStart } = node.capabilities.profile;
    if (db.now - heardAt <= lease && closedFor < CLOSED_GRACE) continue;
    forget(db, node);
    for (const job of jobsOf(db, node)) interrupt(db, job, retryJobsAtStart);
  }
  return db.nodes.size < before;
}
