import { type JobSpec, type Limits, randomId } from '../../core/index.ts';
import type { Renewal, Reply, Request, Shard } from '../contract.ts';
import type { RedisClient } from './client.ts';
import { homeOf, Loans } from './loans.ts';
import { RedisReader } from './reader.ts';
import { parseClaimed, parseNotice, type Text } from './records.ts';
import { renewalFor } from './renewal.ts';
import { encodeRequest } from './request.ts';

export interface Meta {
  format: number;
  shards: number;
  identity: string;
}

export interface ShardPlace {
  index: number;
  keys: string[];
  /** The Cluster slot of those keys. */
  slot?: number;
  /** What the names of the namespace's channels start with. */
  channel: string;
  meta: Meta;
  siblings: RedisShard[];
}

export type RawReply<Extra = object> = Reply & Partial<Extra>;
const NONE: never[] = [];

export class RedisShard extends RedisReader implements Shard {
  readonly #place: ShardPlace;
  readonly #sender = randomId();
  readonly #loans: Loans | undefined;
  /** The JSON that every request starts with. */
  readonly #preamble: string;
  #sequence = 0;
  /** The last exchange that Redis is known to have applied. */
  #applied = 0;
  #underWay = 0;
  #last: Promise<unknown> = Promise.resolve();

  constructor(client: RedisClient, place: ShardPlace) {
    super(client, place.keys);
    this.#place = place;
    const { index: shard, channel, meta } = place;
    this.#preamble = JSON.stringify({ sender: this.#sender, shard, channel, meta }).slice(0, -1);
    if (meta.shards > 1) this.#loans = new Loans(this, place.siblings);
  }

  exchange(request: Request): Promise<Reply> {
    return this.#loans && request.node ? this.#loans.exchange(request, request.node) : this.send(request);
  }

  /** One script at a time, so that Redis can tell a repeat by its sequence number. */
  send<Extra>(request: Request, extra?: object): Promise<RawReply<Extra>> {
    const run = (): Promise<RawReply<Extra>> => this.#run(request, extra);
    const reply = this.#underWay++ === 0 ? run() : this.#last.then(run, run);
    this.#last = reply;
    return reply;
  }

  renewal(nodeId: string): Renewal | undefined {
    return renewalFor(this.client.redis, this.keys, this.#place.slot, nodeId);
  }

  override limitReached(
    job: Pick<JobSpec, 'name' | 'group'>,
    limits: Limits,
  ): Promise<'concurrency' | 'rate' | undefined> {
    const home = job.group === undefined ? homeOf(this.#place.siblings, job.name, limits) : this;
    return home === this ? super.limitReached(job, limits) : home.limitReached(job, limits);
  }

  /** Removes the record of its last exchange, which would otherwise stay for a day. */
  async forget(): Promise<void> {
    if (this.#sequence > 0 && this.#underWay === 0)
      await this.client.redis.del(this.keys[0]!.replace(/meta$/, `sender:${this.#sender}`));
  }

  async #run<Extra>(request: Request, extra: object | undefined): Promise<RawReply<Extra>> {
    try {
      const sequence = ++this.#sequence;
      const args = [''];
      const body = JSON.stringify(
        Object.assign(encodeRequest(request, args), extra, { sequence, applied: this.#applied }),
      );
      args[0] = `${this.#preamble},${body.slice(1)}`;
      const [text, entries, records, statuses, notices] = (await this.client.run('exchange', this.keys, args)) as [
        string,
        string,
        string | Text[],
        Text[],
        string[],
      ];
      this.#applied = sequence;
      const reply = JSON.parse(text) as RawReply<Extra>;
      reply.receipts ??= NONE;
      reply.answers ??= NONE;
      reply.revoked ??= NONE;
      reply.more ??= false;
      reply.claimed = parseClaimed(
        entries,
        typeof records === 'string' ? records.split(`\n${this.#sender}`) : records,
        statuses,
      );
      reply.notices = notices.map(parseNotice);
      return reply;
    } finally {
      this.#underWay--;
    }
  }
}
