// The write side of one shard: it sends each exchange to `exchange.lua`, and reads the reply.
import { hasCode, type JobSpec, type Limits, messageOf, randomId } from '../../core/index.ts';
import type { BatchReceipt, ClaimedJob, Renewal, Reply, Request, Shard } from '../contract.ts';
import type { RedisClient } from './connection/client.ts';
import type { ExchangeCall } from './connection/exchange-call.ts';
import { SAFE_SIZE, type SizeLimit, tooLarge } from './connection/size-limit.ts';
import type { Meta } from './layout.ts';
import { homeOf, CrossShardLimits } from './cross-shard-limits.ts';
import type { Migration } from './migration.ts';
import { countItems, halve, withItemRefused } from './oversize.ts';
import { mergeReplies } from './replies.ts';
import { RedisReader } from './reader.ts';
import { parseClaimed, parseFailure, parseNotice, type Text } from './codec/records.ts';
import { renewalFor } from './connection/renewal.ts';
import { encodeRequest } from './codec/request.ts';
import { stage, type Staging, stagingOf } from './staging.ts';
import { argsKeyOf, downloadArgs, isReference, UPLOAD_LIFE, Uploads } from './uploads.ts';

export interface ShardOptions {
  client: RedisClient;
  call: ExchangeCall;
  sizeLimit: SizeLimit;
  migration: Migration | undefined;
  index: number;
  /** What its keys start with. */
  prefix: string;
  /** The Cluster slot of its keys. */
  slot?: number;
  /** What the names of the namespace's channels start with. */
  channel: string;
  meta: Meta;
  /** All the shards of its namespace. The list is filled as they are made. */
  allShards: RedisShard[];
}

type RawReply<Extra = object> = Reply & Partial<Extra>;
type Result = [replyJson: string, entries: string, records: Text[], statuses: Text[], notices: string[]];

interface ReplyJson extends Reply {
  node?: string;
  intakeReceipt?: BatchReceipt;
  unheard?: string[];
  again?: true;
  changed?: string[];
  restage?: true;
}

const NONE: never[] = [];

export class RedisShard extends RedisReader implements Shard {
  readonly #options: ShardOptions;
  readonly #sender = randomId();
  readonly #limits: CrossShardLimits | undefined;
  /** The JSON that every request starts with. */
  readonly #preamble: string;
  #sequence = 0;
  /** The subscription has been made or refused since a node's last exchange, so Redis must look whether it is present. */
  #mustCheckPresence = false;
  /** The last exchange that Redis is known to have applied. */
  #applied = 0;
  /** Exchanges that have been asked for and have no reply yet, and the latest of them. */
  #underWay = 0;
  #last: Promise<unknown> = Promise.resolve();

  constructor(options: ShardOptions) {
    super(options.client, options.prefix, options.migration);
    this.#options = options;
    const { index: shard, channel, meta, allShards } = options;
    const preamble = { sender: this.#sender, shard, channel, shards: meta.shards, meta: JSON.stringify(meta) };
    this.#preamble = JSON.stringify(preamble).slice(0, -1);
    if (meta.shards > 1) this.#limits = new CrossShardLimits(this, allShards);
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

  /** Removes the record of its last exchange, which would otherwise stay for a day. */
  async forget(): Promise<void> {
    if (this.#applied > 0 && this.#underWay === 0) await this.client.redis.del(`${this.prefix}sender:${this.#sender}`);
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
  async #applyInParts(request: Request, extra: object | undefined, isTight = false): Promise<Reply> {
    try {
      return await this.#apply(request, extra, isTight);
    } catch (error) {
      if (!hasCode(error, 'PAYLOAD_TOO_LARGE')) throw error;
      if (countItems(request) > 1) {
        const [first, second] = halve(request);
        return mergeReplies(await this.#applyInParts(first, extra), await this.#applyInParts(second, extra));
      }
      if (request.commands?.length) throw error;
      if (!isTight && stagingOf(request, '', true)) return this.#applyInParts(request, extra, true);
      return this.#apply(withItemRefused(request, messageOf(error)), extra, false);
    }
  }

  /** Redis may send an exchange back unapplied: when it is full, and for the reasons in the header of `exchange.lua`. */
  async #apply(whole: Request, extra: object | undefined, isTight: boolean): Promise<Reply> {
    this.#sequence++;
    const name = `${this.#sender}.${this.#sequence}`;
    const wanted = stagingOf(whole, name, isTight);
    let staging = wanted && (await this.#stage(wanted));
    let changed: string[] | 'all' = NONE;
    let full: true | undefined;
    for (;;) {
      const uploads = new Uploads(full ? undefined : name);
      const texts = [''];
      const body = encodeRequest(staging?.rest ?? whole, texts, uploads, changed);
      texts[0] = JSON.stringify(Object.assign(body, extra, { applied: this.#applied, full, intake: staging?.intake }));
      let result: Result;
      try {
        result = await this.#deliver(whole, texts, uploads, full === true);
      } catch (error) {
        if (full || !hasCode(error, 'STORAGE_FULL')) throw error;
        full = true;
        continue;
      }
      const reply = JSON.parse(result[0]) as ReplyJson;
      if (reply.changed) changed = changed === NONE ? reply.changed : 'all';
      if (reply.restage) staging = await this.#stage(staging!);
      if (reply.again) continue;
      this.#applied = this.#sequence;
      complete(reply, result);
      if (staging && staging.intake.parent === undefined) reply.receipts = [reply.intakeReceipt!, ...reply.receipts];
      if (reply.claimed.some(({ args }) => isReference(args))) await this.#fetchArgs(reply, uploads);
      if (reply.failures)
        await downloadArgs(reply.failures, { client: this.client, prefix: this.prefix, patience: Infinity });
      return reply;
    }
  }

  /** Sends a request until Redis answers. `texts[0]` is its JSON, without the preamble and the sequence number. */
  #deliver(request: Request, texts: string[], uploads: Uploads, isFull: boolean): Promise<Result> {
    const fields = texts[0]!.slice(1);
    const size = largestCommand(texts, uploads);
    if (size < SAFE_SIZE) {
      texts[0] = `${this.#preamble},"sequence":${this.#sequence},${fields}`;
      return this.client.retry(() => this.#attempt(texts, uploads, isFull));
    }
    const { sizeLimit, call } = this.#options;
    if (
      sizeLimit.isRisky(size) &&
      (countItems(request) > 1 || (request.batches?.[0]?.jobs.length ?? 0) > 1) &&
      !request.batches?.[0]?.flow
    )
      return Promise.reject(tooLarge(this.client, size, 'it has refused one of about that size'));
    const send = (): Promise<Result> => {
      texts[0] = `${this.#preamble},"sequence":${this.#sequence},"isLarge":true,${fields}`;
      return this.#attempt(texts, uploads, isFull);
    };
    // What follows a failed attempt may be a different request, so that attempt is voided, and its number is not reused.
    const settle = async (): Promise<Result | undefined> => {
      const json = `${this.#preamble},"sequence":${this.#sequence},"void":true}`;
      const result = (await call.send(this.keys, [json], true)) as Result;
      if (!(JSON.parse(result[0]) as ReplyJson).again) return result;
      this.#sequence++;
      return undefined;
    };
    return sizeLimit.send(size, { send, settle });
  }

  /** Undefined if Redis is full. One script then refuses a flow, or stores the spawns of a job that has run. */
  async #stage(staging: Staging): Promise<Staging | undefined> {
    try {
      await stage(this.client, this.#options.sizeLimit, this.prefix, staging);
      return staging;
    } catch (error) {
      if (hasCode(error, 'STORAGE_FULL')) return undefined;
      throw error;
    }
  }

  #attempt(texts: string[], uploads: Uploads, isFull: boolean): Promise<Result> {
    const send = (): Promise<Result> => this.#options.call.send(this.keys, texts, isFull) as Promise<Result>;
    if (uploads.args.size === 0) return send();
    // With NX, a repeat gives no time limit to args that a job has taken.
    const written = Array.from(uploads.args, ([name, args]) =>
      this.client.redis.set(argsKeyOf(this.prefix, name), args, 'PX', UPLOAD_LIFE, 'NX'),
    );
    return Promise.all([Promise.all(written), send()]).then(([, result]) => result);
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

function largestCommand(texts: string[], uploads: Uploads): number {
  let size = 0;
  for (const text of texts) size += text.length;
  for (const args of uploads.args.values()) size = Math.max(size, args.length);
  return size;
}

/** Fills in what the reply's JSON leaves out. */
function complete(reply: ReplyJson, [, entries, records, statuses, notices]: Result): void {
  reply.receipts ??= NONE;
  reply.answers ??= NONE;
  reply.revoked ??= NONE;
  reply.more ??= false;
  reply.claimed = parseClaimed({ entries, records, statuses, startedAt: reply.now, node: reply.node });
  reply.notices = notices.map(parseNotice);
  if (reply.unheard) reply.failures = reply.unheard.map(parseFailure);
}
