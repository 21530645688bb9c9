import { Abilities, type JobSpec, type Limits, randomId } from '../../core/index.ts';
import type { Renewal, Reply, Request, Shard } from '../contract.ts';
import type { RedisClient } from './client.ts';
import { expressOf, type ExpressResult } from './express.ts';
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
  /** Of the nodes that joined over this connection, by id. */
  readonly #abilities = new Map<string, Abilities>();
  #sequence = 0;
  /** The last exchange that Redis is known to have applied. */
  #applied = 0;
  /** Nothing waited in the shard at a node's last exchange. */
  #calm = false;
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
      const abilities = this.#calm && !extra && request.node && this.#abilities.get(request.node.id);
      const express = abilities && expressOf(request, abilities);
      let result: unknown;
      if (express) {
        const head = [this.#sender, String(this.#applied), String(sequence), String(this.#place.meta.format)];
        result = await this.client.run('express', this.keys, head.concat(express.args));
      }
      const reply =
        express && result
          ? express.reply(result as ExpressResult)
          : this.#parse(request, await this.client.run('exchange', this.keys, this.#encode(request, extra)));
      this.#applied = sequence;
      return reply as RawReply<Extra>;
    } finally {
      this.#underWay--;
    }
  }

  #encode(request: Request, extra: object | undefined): string[] {
    const args = [''];
    const numbers = { sequence: this.#sequence, applied: this.#applied };
    const body = JSON.stringify(Object.assign(encodeRequest(request, args), extra, numbers));
    args[0] = `${this.#preamble},${body.slice(1)}`;
    return args;
  }

  #parse({ node }: Request, result: unknown): Reply {
    const [text, entries, records, statuses, notices] = result as [string, string, string | Text[], Text[], string[]];
    const reply = JSON.parse(text) as Reply & { calm?: boolean };
    if (node?.join) this.#abilities.set(node.id, new Abilities(node.join));
    if (node) this.#calm = reply.calm === true;
    reply.receipts ??= NONE;
    reply.answers ??= NONE;
    reply.revoked ??= NONE;
    reply.more ??= false;
    const split = typeof records === 'string' ? records.split(`\n${this.#sender}`) : records;
    reply.claimed = parseClaimed(entries, split, statuses);
    reply.notices = notices.map(parseNotice);
    return reply;
  }
}
