// The write side of one shard. It puts exchanges in line, and splits those that are too large for the host of Redis.
import { hasCode, type JobSpec, type Limits, type Logger } from '../../core/index.ts';
import type { ClaimedJob, Renewal, Reply, Request, Shard } from '../contract.ts';
import { renewalFor } from './connection/renewal.ts';
import { homeOf, CrossShardLimits } from './cross-shard-limits.ts';
import { ExchangeSender, type ExchangeSenderOptions } from './exchange-sender.ts';
import type { Migration } from './migration.ts';
import { countItems, halve, withItemRefused } from './oversize.ts';
import { RedisReader } from './reader.ts';
import { mergeReplies } from './replies.ts';
import { stagingOf } from './staging.ts';
import { downloadArgs, type Uploads } from './uploads.ts';

export interface ShardOptions extends Omit<ExchangeSenderOptions, 'fetchArgs'> {
  log: Logger;
  migration: Migration | undefined;
  /** The Cluster slot of its keys. */
  slot?: number;
  /** All the shards of its namespace. The list is filled as they are made. */
  allShards: RedisShard[];
}

type RawReply<Extra = object> = Reply & Partial<Extra>;

export class RedisShard extends RedisReader implements Shard {
  readonly #options: ShardOptions;
  readonly #sender: ExchangeSender;
  readonly #limits: CrossShardLimits | undefined;
  /** The subscription has been made or refused since a node's last exchange, so Redis must look whether it is present. */
  #mustCheckPresence = false;
  /** Exchanges that have been asked for and have no reply yet, and the latest of them. */
  #underWay = 0;
  #last: Promise<unknown> = Promise.resolve();

  constructor(options: ShardOptions) {
    super(options.client, options.prefix, options.migration);
    this.#options = options;
    this.#sender = new ExchangeSender({ ...options, fetchArgs: (reply, uploads) => this.#fetchArgs(reply, uploads) });
    if (options.meta.shards > 1) this.#limits = new CrossShardLimits(this, options.allShards);
  }

  exchange(request: Request): Promise<Reply> {
    return this.#limits && request.node ? this.#limits.exchange(request, request.node) : this.send(request);
  }

  /** One script at a time, so that Redis can tell a repeat by its sequence number. `extra` goes into the request. */
  send<Extra>(request: Request, extra?: object): Promise<RawReply<Extra>> {
    const run = (): Promise<RawReply<Extra>> => this.#run(request, extra) as Promise<RawReply<Extra>>;
    this.#underWay++;
    const reply = this.#underWay === 1 ? run() : this.#last.then(run, run);
    this.#last = reply;
    return reply;
  }

  renewal(nodeId: string): Renewal | undefined {
    const renewal = renewalFor(this.client.redis, this.keys, this.#options.slot, nodeId);
    return renewal && { ...renewal, refresh: this.client.credentials?.refresh };
  }

  subscriptionChanged(): void {
    this.#mustCheckPresence = true;
  }

  override limitReached(
    job: Pick<JobSpec, 'name' | 'group'>,
    limits: Limits,
  ): Promise<'concurrency' | 'rate' | undefined> {
    const home = job.group === undefined ? homeOf(this.#options.allShards, job.name, limits) : this;
    return home === this ? super.limitReached(job, limits) : home.limitReached(job, limits);
  }

  async forget(): Promise<void> {
    if (this.#underWay === 0) await this.#sender.forget();
  }

  async #run(request: Request, extra: object | undefined): Promise<Reply> {
    try {
      const { migration } = this.#options;
      if (migration && !migration.isDone) await migration.done;
      const checkPresence = request.node && this.#mustCheckPresence;
      if (checkPresence) this.#mustCheckPresence = false;
      return await this.#applyInParts(request, checkPresence ? { ...extra, checkPresence } : extra);
    } finally {
      this.#underWay--;
    }
  }

  /** In one script, unless the host of Redis refuses a request of its size. */
  async #applyInParts(request: Request, extra: object | undefined, forceStaging = false): Promise<Reply> {
    try {
      return await this.#sender.apply(request, extra, forceStaging);
    } catch (error) {
      if (!hasCode(error, 'PAYLOAD_TOO_LARGE')) throw error;
      if (countItems(request) > 1) {
        const [first, second] = halve(request);
        const reply = await this.#applyInParts(first, extra);
        // The node has yet to hear of the jobs that the first half revoked, so their permits must stay.
        if (second.node) second.node.stopping = [...(second.node.stopping ?? []), ...reply.revoked];
        return mergeReplies(reply, await this.#applyInParts(second, extra));
      }
      if (request.commands?.length) return this.#applyWithoutCommand(request, extra, error);
      if (!forceStaging && stagingOf(request, '', true)) return this.#applyInParts(request, extra, true);
      return this.#sender.apply(withItemRefused(request, error.message), extra, false);
    }
  }

  /** A node sends a failed exchange again for ever, so a command that it passes on is answered as having done nothing. */
  async #applyWithoutCommand(request: Request, extra: object | undefined, error: Error): Promise<Reply> {
    if (!request.node) throw error;
    this.#options.log.error(`a command was dropped: ${error.message}`);
    const reply = await this.#sender.apply({ ...request, commands: undefined }, extra, false);
    return { ...reply, answers: [false] };
  }

  async #fetchArgs(reply: Reply, uploads: Uploads): Promise<void> {
    const { client, prefix } = this;
    const gone = await downloadArgs(reply.claimed, { client, prefix, patience: Infinity, uploads });
    if (gone.length === 0) return;
    // A job that was cancelled since the claim is revoked in the next exchange. One that is still ours has lost its args.
    const stored = await this.loadRecords(
      gone.map(({ id }) => id),
      Infinity,
    );
    const isOurs = ({ status }: ClaimedJob, index: number): boolean =>
      stored[index]?.status.state === 'running' && stored[index].status.startedAt === status?.startedAt;
    const taken = new Set(gone.filter((job, index) => !isOurs(job, index)));
    for (const job of gone) job.unreadable = true;
    reply.claimed = reply.claimed.filter((job) => !taken.has(job));
  }
}
