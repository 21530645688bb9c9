// Nodes joining, renewing, dying and leaving.
import { Abilities, type NodeProfile } from '../../core/index.ts';
import { CLOSED_GRACE, OUTAGE } from '../rules.ts';
import type { Db } from './db.ts';
import type { Job, JoinedNode } from './job.ts';
import { handBack, interrupt } from './reports.ts';

const isPresent = (db: Db, id: string): boolean => [...db.listeners.values()].includes(id);

/** The present node that already has this name. */
export function namesake(db: Db, { id, name }: NodeProfile): JoinedNode | undefined {
  return [...db.nodes].find(
    ([other, { abilities }]) => other !== id && abilities.profile.name === name && isPresent(db, other),
  )?.[1];
}

export function join(db: Db, profile: NodeProfile): void {
  const abilities = new Abilities(profile);
  const known = db.nodes.get(profile.id);
  if (known) known.abilities = abilities;
  else db.nodes.set(profile.id, { abilities, renewedAt: db.now, free: 0, running: 0, revoked: [] });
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
  db.nodes.delete(node.abilities.profile.id);
}

/** Looks for dead nodes, and takes their jobs from them. Returns whether it found one. */
export function patrol(db: Db, by: JoinedNode): boolean {
  if (db.now - db.patrolledAt > Math.min(OUTAGE, 0.75 * by.abilities.profile.lease)) db.leasesFrom = db.now;
  db.patrolledAt = db.now;
  const before = db.nodes.size;
  for (const [id, node] of db.nodes) {
    const heardAt = Math.max(node.renewedAt, db.leasesFrom);
    node.closedAt = isPresent(db, id) ? undefined : (node.closedAt ?? db.now);
    const closedFor = db.now - Math.max(node.closedAt ?? db.now, heardAt);
    const { lease, retryJobsAtStart } = node.abilities.profile;
    if (db.now - heardAt <= lease && closedFor < CLOSED_GRACE) continue;
    db.nodes.delete(id);
    for (const job of jobsOf(db, node)) interrupt(db, job, retryJobsAtStart);
  }
  return db.nodes.size < before;
}
