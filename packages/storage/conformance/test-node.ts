// Plays a node in a check: it makes a node's exchanges with storage, and runs no jobs.
import type { Ending, NewJob, NodeProfile } from '../../core/index.ts';
import type { Connection, NodeRequest, Reply, Report, Request, Retention, Shard, Signal } from '../contract.ts';
import { until } from './assertions.ts';
import { ATTEMPT, ERROR, idOf, namesOf } from './fixtures.ts';

export type WithoutId<T> = T extends unknown ? Omit<T, 'id'> : never;

/** What a node reads from the `Harness` that made it. */
interface NodeContext {
  readonly shard: Shard;
  readonly shardIndex: number;
  readonly retention: Partial<Retention> | undefined;
}

export class TestNode {
  readonly connection: Connection;
  readonly profile: NodeProfile;
  /** The signals that its connection has received. */
  readonly signals: Signal[];
  /** Sent with each exchange. Set it before the join, for a node that says which revoked handlers still run. */
  stopping: string[] | undefined;
  readonly #harness: NodeContext;

  constructor(harness: NodeContext, connection: Connection, profile: NodeProfile, signals: Signal[]) {
    this.#harness = harness;
    this.connection = connection;
    this.profile = profile;
    this.signals = signals;
  }

  /** Joins every shard, and returns the reply of each. */
  async join(): Promise<Reply[]> {
    const replies: Reply[] = [];
    for (const index of this.connection.shards.keys()) {
      replies.push(await this.exchange({ join: this.profile }, {}, index));
    }
    return replies;
  }

  /** Makes an exchange, and more for as long as storage says `more`. Returns their replies merged into one. */
  async exchange(
    fields: Partial<NodeRequest> = {},
    request: Request = {},
    index = this.#harness.shardIndex,
  ): Promise<Reply> {
    const { retention } = this.#harness;
    const shard = this.connection.shards[index]!;
    const { id } = this.profile;
    const { slots = 0, free = slots } = fields;
    const { stopping } = this;
    const { worstPriority } = fields;
    const node = { id, slots, free, running: 0, stopping, ...fields };
    const reply = { ...(await shard.exchange({ retention, ...request, node })) };
    while (reply.more && !fields.leave) {
      const taken = reply.claimed.length;
      const next = await shard.exchange({
        retention,
        node: { id, slots: slots - taken, free: free - taken, running: taken, stopping, worstPriority },
      });
      reply.claimed = [...reply.claimed, ...next.claimed];
      reply.revoked = [...reply.revoked, ...next.revoked];
      reply.notices = [...reply.notices, ...next.notices];
      if (next.failures) reply.failures = [...(reply.failures ?? []), ...next.failures];
      reply.more = next.more;
      reply.wakeAt = next.wakeAt;
    }
    return reply;
  }

  /** Returns the names of the jobs that it claimed, in order and joined by spaces. */
  async claim(slots = 100): Promise<string> {
    return namesOf((await this.exchange({ slots })).claimed).join(' ');
  }

  report(name: string, report: WithoutId<Report>): Promise<Reply> {
    return this.exchange({ reports: [{ ...report, id: idOf(name, this.#harness.shardIndex) }] });
  }

  end(name: string, ending: Partial<Ending> = {}, spawns?: NewJob[]): Promise<Reply> {
    return this.report(name, { type: 'end', spawns, ending: { state: 'completed', ...ending } });
  }

  fail(name: string): Promise<Reply> {
    return this.report(name, {
      type: 'end',
      attempt: ATTEMPT,
      ending: { state: 'failed', error: ERROR },
    });
  }

  /** Asks storage to look for dead nodes, again and again, until it has removed `other`. */
  async patrolUntilDead(other: TestNode): Promise<void> {
    await until(`${other.profile.name} is taken for dead`, async () => {
      await this.exchange({ patrol: true });
      return (await this.#harness.shard.overview()).nodes.every(({ profile }) => profile.id !== other.profile.id);
    });
  }
}
