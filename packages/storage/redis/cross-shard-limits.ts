// Limits over several shards. A group's jobs share a shard, and so can its limit. Any other limit is kept in one shard,
// its home, while its jobs are in all of them. So a claim first says which permits it wants. The node borrows those
// from their homes, claims again, and gives each permit back when its job stops running.
import { hash, type Limits } from '../../core/index.ts';
import type { NodeRequest, Reply, Request } from '../contract.ts';

/** A shard that takes more in a request, and gives more in a reply, than the contract has. */
export interface ExtendedShard {
  send<Extra>(request: Request, extra?: object): Promise<Reply & Partial<Extra>>;
}

/** What `lua/queue/cross-shard-limits.lua` answers to a request for permits. */
interface Grant {
  count: number;
  /** When a rate limit that is used up has room again. */
  retryAt?: number;
  /** An entry in the rate limit's window for each permit. */
  starts?: unknown[];
}

export function homeOf<Shard>(shards: Shard[], name: string, limits: Limits): Shard {
  return shards[hash(limits.rate?.name ?? name) % shards.length]!;
}

function mergeReplies(first: Reply, second: Reply, grants: Grant[]): Reply {
  // Jobs may have been taken back between the two scripts.
  const stillClaimed = second.standing === 'lost' ? [] : first.claimed.filter(({ id }) => !second.revoked.includes(id));
  const times = [first.wakeAt, second.wakeAt, ...grants.map(({ retryAt }) => retryAt)].filter((at) => at !== undefined);
  return {
    ...first,
    claimed: [...stillClaimed, ...second.claimed],
    revoked: [...first.revoked, ...second.revoked],
    notices: [...first.notices, ...second.notices],
    standing: second.standing === 'lost' ? 'lost' : (first.standing ?? second.standing),
    more: first.more || second.more,
    wakeAt: times.length > 0 ? Math.min(...times) : undefined,
  };
}

/** A node's exchanges with one shard, with the borrowing that its claims need. */
export class CrossShardLimits {
  readonly #shard: ExtendedShard;
  readonly #allShards: ExtendedShard[];
  /** By job name, as the node last joined with them. */
  #limits = new Map<string, Limits | undefined>();
  /** By id: the name of each running job that holds a borrowed permit. */
  readonly #holders = new Map<string, string>();
  /** Borrowed starts. The node's next exchange confirms them, as it does those of the shard's own rate limits. */
  readonly #unconfirmed: Array<{ name: string; started: unknown[] }> = [];

  constructor(shard: ExtendedShard, allShards: ExtendedShard[]) {
    this.#shard = shard;
    this.#allShards = allShards;
  }

  async exchange(request: Request, node: NodeRequest): Promise<Reply> {
    if (node.join) this.#limits = new Map(node.join.jobs.map(({ name, limits }) => [name, limits]));
    if (!node.unbegun)
      for (const { name, started } of this.#unconfirmed.splice(0)) this.#tellHome(node.id, name, { started });
    const first = await this.#shard.send<{ wants: Record<string, number> }>(request);
    this.#returnPermitsOfStoppedJobs(node, first);
    const reply = first.wants ? await this.#borrowAndClaim(request, node, first, first.wants) : first;
    reply.more ||= this.#unconfirmed.length > 0;
    return reply;
  }

  async #borrowAndClaim(
    request: Request,
    node: NodeRequest,
    first: Reply,
    wants: Record<string, number>,
  ): Promise<Reply> {
    const names = Object.keys(wants);
    const grants = await Promise.all(
      names.map((name) => this.#askHome(node.id, name, { wanted: wants[name], limits: this.#limits.get(name) })),
    );
    const granted = Object.fromEntries(names.map((name, index) => [name, grants[index]!.count]));
    const taken = first.claimed.length;
    const visit = { id: node.id, slots: node.slots - taken, free: node.free - taken, running: node.running + taken };
    const { retention, linked } = request;
    const second = await this.#shard.send({ node: { ...visit, unbegun: true }, retention, linked }, { granted });
    this.#returnPermitsOfStoppedJobs(visit, second);
    for (const [index, name] of names.entries()) this.#keepUsedPermits(node.id, name, grants[index]!, second);
    return mergeReplies(first, second, grants);
  }

  async #askHome(node: string, name: string, loan: object): Promise<Grant> {
    const home = homeOf(this.#allShards, name, this.#limits.get(name) ?? {});
    const { grant } = await home.send<{ grant: Grant }>({}, { loan: { node, name, ...loan } });
    return grant ?? { count: 0 };
  }

  /** The message fails only once the connection is closed, and a node that is gone has its permits taken back. */
  #tellHome(node: string, name: string, loan: object): void {
    this.#askHome(node, name, loan).catch(() => {});
  }

  /** Notes which of the claimed jobs have the permits of a grant, and returns the permits that no job took. */
  #keepUsedPermits(node: string, name: string, { count, starts }: Grant, reply: Reply): void {
    const users = reply.claimed.filter(({ spec }) => spec.name === name && spec.group === undefined);
    const limitsConcurrency = this.#limits.get(name)?.concurrency !== undefined;
    if (limitsConcurrency) for (const { id } of users) this.#holders.set(id, name);
    if (starts && users.length > 0) this.#unconfirmed.push({ name, started: starts.slice(0, users.length) });
    if (count <= users.length) return;
    const returned = limitsConcurrency ? count - users.length : undefined;
    this.#tellHome(node, name, { returned, unused: starts?.slice(users.length) });
  }

  #returnPermitsOfStoppedJobs(node: NodeRequest, reply: Reply): void {
    if (this.#holders.size === 0) return;
    const counts = new Map<string, number>();
    for (const id of this.#stoppedJobs(node, reply)) {
      const name = this.#holders.get(id);
      if (name === undefined) continue;
      this.#holders.delete(id);
      counts.set(name, (counts.get(name) ?? 0) + 1);
    }
    for (const [name, returned] of counts) this.#tellHome(node.id, name, { returned });
  }

  #stoppedJobs({ reports = [], holding }: NodeRequest, { standing, revoked }: Reply): string[] {
    if (standing === 'lost' || standing === 'forgotten') return [...this.#holders.keys()];
    const ended = reports.filter(({ type }) => type !== 'step' && type !== 'progress' && type !== 'solo');
    const held = new Set(holding);
    const dropped = holding ? [...this.#holders.keys()].filter((id) => !held.has(id)) : [];
    return [...ended.map(({ id }) => id), ...revoked, ...dropped];
  }
}
