import { answersTo, hash, type JobSpec, type Limits } from '../../core/index.ts';
import type { Peer } from '../senders/node-link.ts';

const MAX_REMEMBERED = 10_000;

/** Where a job could go now. */
export interface Plan {
  spec: JobSpec;
  eligible: Peer[];
  /** Those among them that it names. */
  named: Peer[];
  limits: Limits | undefined;
}

/** The nodes that a distributor is linked to. */
export class Fleet {
  readonly peers = new Set<Peer>();
  usable: Peer[] = [];
  /** By job name, for the last spec of that name. */
  readonly #plans = new Map<string, Plan>();
  /** The storage that each node name was last seen on; `''` for its own memory. */
  readonly #seenOn = new Map<string, string>();
  #turns = 0;

  reshaped(): void {
    this.usable = [...this.peers].filter((peer) => peer.usable);
    this.#plans.clear();
    if (this.#seenOn.size > MAX_REMEMBERED) this.#seenOn.clear();
    for (const { abilities, shared, identity } of this.peers) {
      const { name, alias = name } = abilities.profile;
      for (const each of [name, alias]) this.#seenOn.set(each, shared ? identity : '');
    }
  }

  storageOf(name: string | undefined): string | undefined {
    return name === undefined ? undefined : this.#seenOn.get(name);
  }

  plan(spec: JobSpec): Plan {
    const known = this.#plans.get(spec.name);
    if (known && (known.spec === spec || isPlacedAlike(known.spec, spec))) return known;
    const eligible = this.usable.filter(({ abilities }) => abilities.mayRun(spec));
    const named = eligible.filter(({ abilities }) => answersTo(abilities.profile, spec.node));
    const limits = [...this.peers].map(({ abilities }) => abilities.limitsOf(spec.name)).find(Boolean);
    if (this.#plans.size > MAX_REMEMBERED) this.#plans.clear();
    const plan = { spec, eligible, named, limits };
    this.#plans.set(spec.name, plan);
    return plan;
  }

  /** The one with the most free slots, if any has one. */
  freest(peers: Peer[], identity?: string): Peer | undefined {
    let best: Peer | undefined;
    let most = 0;
    for (const peer of peers) {
      const { credit } = peer;
      if (credit <= 0 || credit < most || (identity !== undefined && peer.identity !== identity)) continue;
      if (credit === most && peer.turn > best!.turn) continue;
      best = peer;
      most = credit;
    }
    if (best) best.turn = ++this.#turns;
    return best;
  }

  /** Each in turn, free or not; one that is slow or has no room only if all are so. */
  next(peers: Peer[]): Peer | undefined {
    const rank = (peer: Peer): number => (peer.slow || !peer.hasRoom ? this.#turns + 1 : 0) + peer.turn;
    const best = peers.reduce<Peer | undefined>((a, b) => (a && rank(a) <= rank(b) ? a : b), undefined);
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
export function hashedTo(key: string, peers: Peer[]): Peer | undefined {
  const score = ({ shared, identity, name }: Peer): number =>
    hash(`${key}\n${shared ? identity : name}`) * 2 ** 16 + (hash(`${name}\n${key}`) & 0xffff);
  return peers.reduce<Peer | undefined>((a, b) => (a && score(a) >= score(b) ? a : b), undefined);
}
