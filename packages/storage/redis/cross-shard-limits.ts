// Limits over several shards. A group's jobs share a shard, and so can its limit. Any other limit is kept in one shard,
// its home, while its jobs are in all of them: a claim says which permits it wants, borrows those, and claims again.
import { hash, type Limits } from '../../core/index.ts';
import type { NodeRequest, Reply, Request } from '../contract.ts';
import type { RedisShard } from './shard.ts';

interface Grant {
  count: number;
  retryAt?: number;
  /** Its entries in the rate limit's window. */
  starts?: unknown[];
}

export function homeOf(shards: RedisShard[], name: string, limits: Limits): RedisShard {
  return shards[hash(limits.rate?.name ?? name) % shards.length]!;
}

export class CrossShardLimits {
  readonly #shard: RedisShard;
  readonly #siblings: RedisShard[];
  #limits = new Map<string, Limits | undefined>();
  /** The names of the running jobs that hold a borrowed permit, by id. */
  readonly #holders = new Map<string, string>();
  /** Borrowed starts, by job name. The node's next visit confirms them, as it does those of the shard's own limits. */
  readonly #unconfirmed: Array<[name: string, starts: unknown[]]> = [];

  constructor(shard: RedisShard, siblings: RedisShard[]) {
    this.#shard = shard;
    this.#siblings = siblings;
  }

  async exchange(request: Request, node: NodeRequest): Promise<Reply> {
    if (node.join) this.#limits = new Map(node.join.jobs.map(({ name, limits }) => [name, limits]));
    if (!node.unbegun)
      for (const [name, started] of this.#unconfirmed.splice(0)) this.#tell(node.id, name, { started });
    const reply = await this.#shard.send<{ wants: Record<string, number> }>(request);
    this.#giveBack(node, reply);
    reply.more ||= this.#unconfirmed.length > 0;
    if (!reply.wants) return reply;

    const wanted = Object.entries(reply.wants);
    const grants = await Promise.all(
      wanted.map(([name, count]) => this.#ask(node.id, name, { wanted: count, limits: this.#limits.get(name) })),
    );
    const granted = Object.fromEntries(wanted.map(([name], index) => [name, grants[index]!.count]));
    const taken = reply.claimed.length;
    const visit = { id: node.id, slots: node.slots - taken, free: node.free - taken, running: node.running + taken };
    const second = await this.#shard.send(
      { node: { ...visit, unbegun: true }, retention: request.retention, linked: request.linked },
      { granted },
    );
    // Jobs may have been taken back between the two scripts.
    const kept = second.standing === 'lost' ? [] : reply.claimed.filter(({ id }) => !second.revoked.includes(id));
    this.#giveBack(visit, second);
    wanted.forEach(([name], index) => this.#settle(node.id, name, grants[index]!, second));

    const wakeAt = Math.min(
      reply.wakeAt ?? Infinity,
      second.wakeAt ?? Infinity,
      ...grants.map(({ retryAt }) => retryAt ?? Infinity),
    );
    return {
      ...reply,
      claimed: [...kept, ...second.claimed],
      revoked: [...reply.revoked, ...second.revoked],
      notices: [...reply.notices, ...second.notices],
      standing: second.standing === 'lost' ? 'lost' : (reply.standing ?? second.standing),
      more: reply.more || second.more || this.#unconfirmed.length > 0,
      wakeAt: wakeAt < Infinity ? wakeAt : undefined,
    };
  }

  async #ask(node: string, name: string, loan: object): Promise<Grant> {
    const home = homeOf(this.#siblings, name, this.#limits.get(name) ?? {});
    const { grant } = await home.send<{ grant: Grant }>({}, { loan: { node, name, ...loan } });
    return grant ?? { count: 0 };
  }

  /** It fails only once the connection is closed, and a node that is gone has its permits taken back. */
  #tell(node: string, name: string, loan: object): void {
    this.#ask(node, name, loan).catch(() => {});
  }

  #settle(node: string, name: string, { count, starts }: Grant, reply: Reply): void {
    const used = reply.claimed.filter(({ spec }) => spec.name === name && spec.group === undefined);
    const holdsPermits = this.#limits.get(name)?.concurrency !== undefined;
    if (holdsPermits) for (const { id } of used) this.#holders.set(id, name);
    const returned = (holdsPermits && count - used.length) || undefined;
    if (starts && used.length > 0) this.#unconfirmed.push([name, starts.slice(0, used.length)]);
    if (count > used.length) this.#tell(node, name, { returned, unused: starts?.slice(used.length) });
  }

  #giveBack(node: NodeRequest, reply: Reply): void {
    if (this.#holders.size === 0) return;
    const over = (node.reports ?? []).filter(({ type }) => type !== 'step' && type !== 'progress' && type !== 'solo');
    const ids =
      reply.standing === 'lost' || reply.standing === 'forgotten'
        ? [...this.#holders.keys()]
        : [...over.map(({ id }) => id), ...reply.revoked];
    if (node.holding) {
      const held = new Set(node.holding);
      for (const id of this.#holders.keys()) if (!held.has(id)) ids.push(id);
    }
    const counts = new Map<string, number>();
    for (const id of ids) {
      const name = this.#holders.get(id);
      if (name !== undefined && this.#holders.delete(id)) counts.set(name, (counts.get(name) ?? 0) + 1);
    }
    for (const [name, returned] of counts) this.#tell(node.id, name, { returned });
  }
}
