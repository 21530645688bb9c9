// The nodes that a distributor is linked to, and the ways in which routing picks one of them.
import { answersTo, hash, type JobSpec, type Limits } from '../../core/index.ts';
import type { NodeLink } from '../senders/node-link.ts';
import type { ConnectedNode } from '../types.ts';

/** A map by job name or node name is emptied when it outgrows this. */
const MAX_NAMES = 10_000;

/** The nodes that could take a job now. */
export interface Candidates {
  /** The spec that this was worked out for. */
  spec: JobSpec;
  /** The usable nodes that may run the job. */
  eligible: NodeLink[];
  /** Those among them that the job's `node` option names. */
  named: NodeLink[];
  /** The limits in the job's definition, from the first node that has any. */
  limits: Limits | undefined;
}

export class Fleet {
  readonly #changed: () => void;
  readonly #links = new Set<NodeLink>();
  /** By job name, for the last spec of that name. */
  readonly #candidates = new Map<string, Candidates>();
  readonly #lastStorageByName = new Map<string, string>();
  #usable: NodeLink[] = [];
  #picks = 0;

  /** `changed` is called when a node has come, gone or changed. */
  constructor(changed: () => void) {
    this.#changed = changed;
  }

  get links(): ReadonlySet<NodeLink> {
    return this.#links;
  }

  /** The nodes that may be given new jobs. */
  get usable(): NodeLink[] {
    return this.#usable;
  }

  get connectedNodes(): ConnectedNode[] {
    return [...this.#links].filter(({ session }) => session.connected).map(describe);
  }

  add(link: NodeLink): void {
    this.#links.add(link);
    this.refresh();
  }

  remove(link: NodeLink): void {
    this.#links.delete(link);
    this.refresh();
  }

  /** Call this when a node's abilities have changed, or whether it is usable. */
  refresh(): void {
    this.#usable = [...this.#links].filter((link) => link.usable);
    this.#candidates.clear();
    if (this.#lastStorageByName.size > MAX_NAMES) this.#lastStorageByName.clear();
    for (const { capabilities, storageIsShared, storageId } of this.#links) {
      const { name, alias = name } = capabilities.profile;
      for (const each of [name, alias]) this.#lastStorageByName.set(each, storageIsShared ? storageId : '');
    }
    this.#changed();
  }

  /** The storage that a node of this name was last seen on, even if the node has gone. `''` for a memory node. */
  lastStorageOf(name: string | undefined): string | undefined {
    return name === undefined ? undefined : this.#lastStorageByName.get(name);
  }

  candidatesFor(spec: JobSpec): Candidates {
    const cached = this.#candidates.get(spec.name);
    if (cached && (cached.spec === spec || haveSamePlacement(cached.spec, spec))) return cached;
    const eligible = this.#usable.filter(({ capabilities }) => capabilities.mayRun(spec));
    const named = eligible.filter(({ capabilities }) => answersTo(capabilities.profile, spec.node));
    const limits = [...this.#links].map(({ capabilities }) => capabilities.limitsOf(spec.name)).find(Boolean);
    const candidates = { spec, eligible, named, limits };
    if (this.#candidates.size > MAX_NAMES) this.#candidates.clear();
    this.#candidates.set(spec.name, candidates);
    return candidates;
  }

  /** The node with the most spare slots, if any has one. Equals take turns. `storageId` rules out other storages. */
  pickFreest(links: NodeLink[], storageId?: string): NodeLink | undefined {
    let best: NodeLink | undefined;
    let mostSlots = 0;
    for (const link of links) {
      if (storageId !== undefined && link.storageId !== storageId) continue;
      const { spareSlots } = link;
      if (spareSlots <= 0 || spareSlots < mostSlots) continue;
      if (spareSlots === mostSlots && link.lastPick > best!.lastPick) continue;
      best = link;
      mostSlots = spareSlots;
    }
    if (best) best.lastPick = ++this.#picks;
    return best;
  }

  /** Round robin, with no regard to slots. A node that is stalled or has no room is picked only if all are so. */
  pickInTurn(links: NodeLink[]): NodeLink | undefined {
    const penalty = this.#picks + 1;
    const best = highestScoring(links, (link) => -link.lastPick - (link.stalled || !link.hasRoom ? penalty : 0));
    if (best) best.lastPick = ++this.#picks;
    return best;
  }
}

/** Rendezvous hashing: every app picks the same node for a key, and a node that comes or goes moves few keys. */
export function pickByHash(key: string, links: NodeLink[]): NodeLink | undefined {
  return highestScoring(links, ({ storageIsShared, storageId, name }) => {
    // The high bits pick a storage, and the low bits a node on it. A memory node's name outlasts its storage's id.
    const storageScore = hash(`${key}\n${storageIsShared ? storageId : name}`);
    const nodeScore = hash(`${name}\n${key}`) & 0xffff;
    return storageScore * 2 ** 16 + nodeScore;
  });
}

/** Of equals, the first. */
function highestScoring(links: NodeLink[], scoreOf: (link: NodeLink) => number): NodeLink | undefined {
  if (links.length === 0) return undefined;
  return links.reduce((best, link) => (scoreOf(link) > scoreOf(best) ? link : best));
}

function haveSamePlacement(a: JobSpec, b: JobSpec): boolean {
  return (
    a.queue === b.queue &&
    a.priority === b.priority &&
    a.node === b.node &&
    a.strictNode === b.strictNode &&
    a.notNode === b.notNode
  );
}

function describe({ capabilities, freeSlots, storageIsShared }: NodeLink): ConnectedNode {
  const { name, host, pid, concurrency, queues, jobs } = capabilities.profile;
  return {
    name,
    host,
    pid,
    concurrency,
    free: freeSlots,
    queues,
    jobs: jobs.map((job) => job.name),
    storage: storageIsShared ? 'shared' : 'memory',
  };
}
