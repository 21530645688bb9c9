import { answersTo, hash, type JobSpec, type Limits } from '../../core/index.ts';
import type { NodeLink } from '../senders/node-link.ts';

const MAX_REMEMBERED = 10_000;

/** Where a job could go now. */
export interface Candidates {
  spec: JobSpec;
  eligible: NodeLink[];
  /** Those among them that it names. */
  named: NodeLink[];
  limits: Limits | undefined;
}

/** The nodes that a distributor is linked to. */
export class Fleet {
  readonly links = new Set<NodeLink>();
  usable: NodeLink[] = [];
  /** By job name, for the last spec of that name. */
  readonly #candidatesByName = new Map<string, Candidates>();
  /** The storage that each node name was last seen on; `''` for its own memory. */
  readonly #seenOn = new Map<string, string>();
  #turns = 0;

  changed(): void {
    this.usable = [...this.links].filter((link) => link.usable);
    this.#candidatesByName.clear();
    if (this.#seenOn.size > MAX_REMEMBERED) this.#seenOn.clear();
    for (const { abilities, shared, identity } of this.links) {
      const { name, alias = name } = abilities.profile;
      for (const each of [name, alias]) this.#seenOn.set(each, shared ? identity : '');
    }
  }

  storageOf(name: string | undefined): string | undefined {
    return name === undefined ? undefined : this.#seenOn.get(name);
  }

  candidatesFor(spec: JobSpec): Candidates {
    const known = this.#candidatesByName.get(spec.name);
    if (known && (known.spec === spec || isPlacedAlike(known.spec, spec))) return known;
    const eligible = this.usable.filter(({ abilities }) => abilities.mayRun(spec));
    const named = eligible.filter(({ abilities }) => answersTo(abilities.profile, spec.node));
    const limits = [...this.links].map(({ abilities }) => abilities.limitsOf(spec.name)).find(Boolean);
    if (this.#candidatesByName.size > MAX_REMEMBERED) this.#candidatesByName.clear();
    const candidatesFor = { spec, eligible, named, limits };
    this.#candidatesByName.set(spec.name, candidatesFor);
    return candidatesFor;
  }

  /** The one with the most free slots, if any has one. */
  pickFreest(links: NodeLink[], identity?: string): NodeLink | undefined {
    let best: NodeLink | undefined;
    let most = 0;
    for (const link of links) {
      const { spareSlots } = link;
      if (spareSlots <= 0 || spareSlots < most || (identity !== undefined && link.identity !== identity)) continue;
      if (spareSlots === most && link.turn > best!.turn) continue;
      best = link;
      most = spareSlots;
    }
    if (best) best.turn = ++this.#turns;
    return best;
  }

  /** Each in turn, free or not; one that is slow or has no room only if all are so. */
  next(links: NodeLink[]): NodeLink | undefined {
    const rank = (link: NodeLink): number => (link.slow || !link.hasRoom ? this.#turns + 1 : 0) + link.turn;
    const best = links.reduce<NodeLink | undefined>((a, b) => (a && rank(a) <= rank(b) ? a : b), undefined);
    if (best) best.turn = ++this.#turns;
    return best;
  }
}

function isPlacedAlike(a: JobSpec, b: JobSpec): boolean {
  return (
    a.queue === b.queue &&
    a.priority === b.priority &&
    a.node === b.node &&
    a.strictNode === b.strictNode &&
    a.notNode === b.notNode
  );
}

/** Rendezvous hashing, by storage and then by node: every app picks the same, and a change of nodes moves few keys. */
export function pickByHash(key: string, links: NodeLink[]): NodeLink | undefined {
  const score = ({ shared, identity, name }: NodeLink): number =>
    hash(`${key}\n${shared ? identity : name}`) * 2 ** 16 + (hash(`${name}\n${key}`) & 0xffff);
  return links.reduce<NodeLink | undefined>((a, b) => (a && score(a) >= score(b) ? a : b), undefined);
}
