// Limits over several shards. A group's jobs share a shard, and so can its limit. Any other limit is kept in one shard,
// its home, while its jobs are in all of them. So a claim first says which permits it wants. The node borrows those
// from their homes, claims again, and gives each permit back when its job stops running.
import { hash, type Limits, within } from '../../core/index.ts';
import type { NodeRequest, Reply, Request } from '../contract.ts';
import { mergeReplies } from './replies.ts';

/** How long a claim waits for a home. One that is down must not hold up the jobs that need no permit from it. */
const HOME_PATIENCE = 250;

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
  /** They count against a concurrency limit, and must be given back. */
  held?: boolean;
}

export function homeOf<Shard>(shards: Shard[], name: string, limits: Limits): Shard {
  return shards[hash(limits.rate?.name ?? name) % shards.length]!;
}

/** A node's exchanges with one shard, with the borrowing that its claims need. */
export class CrossShardLimits {
  readonly #shard: ExtendedShard;
  readonly #allShards: ExtendedShard[];
  /** By job name, as the node last joined with them. They decide the homes. */
  #limits = new Map<string, Limits | undefined>();
  /** By job name: the limits that the last claim went by, which an override may have changed. */
  readonly #inForce = new Map<string, Limits>();
  #reportsStopping = false;
  /** By id: the name of each running job that holds a borrowed permit. */
  readonly #holders = new Map<string, string>();
  /** Revoked jobs that keep their borrowed permits while their handlers go on. */
  #stopping: Array<{ id: string; name: string }> = [];
  /** By job name: a request for permits that outlasted its claim, with the grant once that has come. */
  readonly #late = new Map<string, { grant?: Grant }>();
  /** Borrowed starts. The node's next exchange confirms them, as it does those of the shard's own rate limits. */
  readonly #unconfirmed: Array<{ name: string; started: unknown[] }> = [];

  constructor(shard: ExtendedShard, allShards: ExtendedShard[]) {
    this.#shard = shard;
    this.#allShards = allShards;
  }

  async exchange(request: Request, node: NodeRequest): Promise<Reply> {
    if (node.join) {
      this.#limits = new Map(node.join.jobs.map(({ name, limits }) => [name, limits]));
      this.#reportsStopping = node.stopping !== undefined;
    }
    for (const { name, started } of this.#unconfirmed)
      this.#tellHome(node.id, name, node.unbegun ? { postponed: started } : { started });
    if (!node.unbegun) this.#unconfirmed.length = 0;
    const unconfirmed = this.#unconfirmed.length;
    const first = await this.#shard.send<{ wants: Record<string, number>; limits: Record<string, Limits> }>(request);
    for (const [name, limits] of Object.entries(first.limits ?? {})) this.#inForce.set(name, limits);
    this.#returnPermitsOfStoppedJobs(node, first);
    const reply = first.wants ? await this.#borrowAndClaim(request, node, first, first.wants) : first;
    // A grant that came late is kept for the next claim, unless this claim had no use for it either.
    for (const [name, { grant }] of this.#late) {
      if (!grant || Object.hasOwn(first.wants ?? {}, name)) continue;
      this.#late.delete(name);
      this.#keepUsedPermits(node.id, name, grant, []);
    }
    reply.more ||= this.#unconfirmed.length > unconfirmed || (reply.revoked.length > 0 && this.#stopping.length > 0);
    return reply;
  }

  async #borrowAndClaim(
    request: Request,
    node: NodeRequest,
    first: Reply,
    wants: Record<string, number>,
  ): Promise<Reply> {
    const names = Object.keys(wants);
    const grants = await Promise.all(names.map((name) => this.#borrow(node.id, name, wants[name]!, first.now)));
    const granted = Object.fromEntries(names.map((name, index) => [name, grants[index]!.count]));
    const taken = first.claimed.length;
    const { id, stopping = [], worstPriority } = node;
    const visit = {
      id,
      slots: node.slots - taken,
      free: node.free - taken,
      running: node.running + taken,
      unbegun: true,
      // The node has yet to hear of the jobs that the first script revoked.
      stopping: [...stopping, ...first.revoked],
      worstPriority,
    };
    const { retention, linked } = request;
    // The first script has been applied, so its reply stands whatever becomes of the second.
    const second = await this.#shard.send({ node: visit, retention, linked }, { granted }).catch(() => undefined);
    if (second) this.#returnPermitsOfStoppedJobs(visit, second);
    for (const [index, name] of names.entries()) this.#keepUsedPermits(id, name, grants[index]!, second?.claimed ?? []);
    const reply = second ? mergeReplies(first, second) : first;
    for (const { retryAt } of grants)
      if (retryAt !== undefined) reply.wakeAt = Math.min(reply.wakeAt ?? retryAt, retryAt);
    return reply;
  }

  /** Gives no permits if the home is slow to answer. A later claim then takes the grant, and does not ask again. */
  async #borrow(node: string, name: string, wanted: number, now: number): Promise<Grant> {
    let loan = this.#late.get(name);
    if (!loan) {
      const asked: { grant?: Grant } = {};
      const answer = this.#askHome(node, name, { wanted, limits: this.#inForce.get(name) }).then(
        (grant) => Object.assign(asked, { grant }),
        () => Object.assign(asked, { grant: { count: 0 } }),
      );
      await within(HOME_PATIENCE, answer);
      loan = asked;
    }
    if (loan.grant) this.#late.delete(name);
    else this.#late.set(name, loan);
    return loan.grant ?? { count: 0, retryAt: now + HOME_PATIENCE };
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
  #keepUsedPermits(node: string, name: string, { count, starts, held }: Grant, claimed: Reply['claimed']): void {
    const users = claimed.filter(({ spec }) => spec.name === name && spec.group === undefined);
    if (held) for (const { id } of users.slice(0, count)) this.#holders.set(id, name);
    if (starts && users.length > 0) this.#unconfirmed.push({ name, started: starts.slice(0, users.length) });
    if (count <= users.length) return;
    const returned = held ? count - users.length : undefined;
    this.#tellHome(node, name, { returned, unused: starts?.slice(users.length) });
  }

  #returnPermitsOfStoppedJobs(node: NodeRequest, reply: Reply): void {
    if (this.#holders.size === 0 && this.#stopping.length === 0) return;
    for (const report of node.reports ?? []) {
      const name = this.#holders.get(report.id);
      if (name !== undefined && report.type === 'retry' && report.keepsTurn)
        this.#tellHome(node.id, name, { holdFor: report.delay });
    }
    const goesOn = new Set(node.stopping);
    const names = this.#stopping.filter(({ id }) => !goesOn.has(id)).map(({ name }) => name);
    this.#stopping = this.#stopping.filter(({ id }) => goesOn.has(id));
    for (const id of new Set([...reply.revoked, ...this.#stoppedJobs(node, reply)])) {
      const name = this.#holders.get(id);
      if (name === undefined) continue;
      this.#holders.delete(id);
      if (this.#reportsStopping && reply.revoked.includes(id)) this.#stopping.push({ id, name });
      else names.push(name);
    }
    for (const name of new Set(names))
      this.#tellHome(node.id, name, { returned: names.filter((each) => each === name).length });
  }

  #stoppedJobs({ reports = [], holding }: NodeRequest, { standing }: Reply): string[] {
    if (standing === 'lost' || standing === 'forgotten') return [...this.#holders.keys()];
    const ended = reports.filter(({ type }) => type !== 'step' && type !== 'progress' && type !== 'solo');
    const held = new Set(holding);
    const dropped = holding ? [...this.#holders.keys()].filter((id) => !held.has(id)) : [];
    return [...ended.map(({ id }) => id), ...dropped];
  }
}
