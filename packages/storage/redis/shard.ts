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
  /** The nodes that joined over this connection, by id. Each has a `lane` while `express.lua` is worth a try. */
  readonly #nodes = new Map<string, { abilities: Abilities; lane?: string }>();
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
      const known = request.node && !extra ? this.#nodes.get(request.node.id) : undefined;
      const express = known?.lane === undefined ? undefined : expressOf(request, known.abilities, known.lane);
      let result: unknown;
      if (express) {
        const head = [this.#sender, String(this.#applied), String(sequence), String(this.#place.meta.format)];
        result = await this.client.run('express', this.keys, head.concat(express.args));
      }
      const reply =
        express && result
          ? express.reply(result as ExpressResult, this.#sender)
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
    const [text, entries, records, statuses, notices] = result as [string, string, Text[], Text[], string[]];
    const reply = JSON.parse(text) as Reply & { express?: string };
    if (node?.join) this.#nodes.set(node.id, { abilities: new Abilities(node.join) });
    const known = node && this.#nodes.get(node.id);
    if (known) known.lane = reply.express;
    reply.receipts ??= NONE;
    reply.answers ??= NONE;
    reply.revoked ??= NONE;
    reply.more ??= false;
    reply.claimed = parseClaimed(entries, records, statuses, this.#sender);
    reply.notices = notices.map(parseNotice);
    return reply;
  }
}
