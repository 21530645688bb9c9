// Has `exchange.lua` apply one request, once, however often it must be sent. Its `RedisShard` gives it one at a time, so
// that Redis can tell a repeat by its sequence number.
import { hasCode, randomId } from '../../core/index.ts';
import type { Reply, Request } from '../contract.ts';
import { encodeRequest } from './codec/request.ts';
import type { RedisClient } from './connection/client.ts';
import type { ExchangeCall } from './connection/exchange-call.ts';
import { SAFE_SIZE, type SizeLimit, tooLarge } from './connection/size-limit.ts';
import { keysOf, type Meta } from './layout.ts';
import { isDivisible } from './oversize.ts';
import { completeReply, NONE, type ReplyJson, type Result } from './replies.ts';
import { SCRIPT_COMMANDS } from './scripts.ts';
import { stage, type Staging, stagingOf } from './staging.ts';
import { argsKeyOf, downloadArgs, isReference, UPLOAD_LIFE, Uploads } from './uploads.ts';

export interface ExchangeSenderOptions {
  client: RedisClient;
  call: ExchangeCall;
  sizeLimit: SizeLimit;
  /** The number of its shard. */
  index: number;
  /** What the shard's keys start with. */
  prefix: string;
  /** What the names of the namespace's channels start with. */
  channel: string;
  meta: Meta;
  /** Replaces the references among the args of the claimed jobs. */
  fetchArgs(reply: Reply, uploads: Uploads): Promise<void>;
}

export class ExchangeSender {
  readonly #options: ExchangeSenderOptions;
  readonly #client: RedisClient;
  readonly #keys: string[];
  readonly #id = randomId();
  /** The JSON that every request starts with. */
  readonly #preamble: string;
  #sequence = 0;
  /** The last exchange that Redis is known to have applied. */
  #applied = 0;

  constructor(options: ExchangeSenderOptions) {
    const { client, prefix, index: shard, channel, meta } = options;
    this.#options = options;
    this.#client = client;
    this.#keys = keysOf(prefix);
    const preamble = { sender: this.#id, shard, channel, shards: meta.shards, meta: JSON.stringify(meta) };
    this.#preamble = JSON.stringify(preamble).slice(0, -1);
  }

  /** Removes the record of its last exchange, which would otherwise stay for a day. */
  async forget(): Promise<void> {
    if (this.#applied > 0) await this.#client.redis.del(`${this.#options.prefix}sender:${this.#id}`);
  }

  /** Redis may send an exchange back unapplied: when it is full, and for the reasons in the header of `exchange.lua`. */
  async apply(whole: Request, extra: object | undefined, forceStaging: boolean): Promise<Reply> {
    this.#sequence++;
    const name = `${this.#id}.${this.#sequence}`;
    const wanted = stagingOf(whole, name, forceStaging);
    let staging = wanted && (await this.#stage(wanted));
    let changed: string[] | 'all' = NONE;
    let full: true | undefined;
    for (;;) {
      const uploads = new Uploads(full ? undefined : name);
      const texts = [''];
      const body = encodeRequest(staging?.rest ?? whole, texts, uploads, changed);
      const needs = this.#client.checksAcl ? SCRIPT_COMMANDS : undefined;
      const own = { applied: this.#applied, full, needs, intake: staging?.intake };
      texts[0] = JSON.stringify(Object.assign(body, extra, own));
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
      completeReply(reply, result);
      if (staging && staging.intake.parent === undefined) reply.receipts = [reply.intakeReceipt!, ...reply.receipts];
      if (reply.claimed.some(({ args }) => isReference(args))) await this.#options.fetchArgs(reply, uploads);
      if (reply.failures)
        await downloadArgs(reply.failures, { client: this.#client, prefix: this.#options.prefix, patience: Infinity });
      return reply;
    }
  }

  /** Sends a request until Redis answers. `texts[0]` is its JSON, without the preamble and the sequence number. */
  #deliver(request: Request, texts: string[], uploads: Uploads, isFull: boolean): Promise<Result> {
    const fields = texts[0]!.slice(1);
    const size = largestCommand(texts, uploads);
    if (size < SAFE_SIZE) {
      texts[0] = `${this.#preamble},"sequence":${this.#sequence},${fields}`;
      return this.#client.retry(() => this.#attempt(texts, uploads, isFull));
    }
    const { sizeLimit, call } = this.#options;
    if (sizeLimit.isRisky(size) && isDivisible(request))
      return Promise.reject(tooLarge(this.#client, size, 'it has refused one of about that size'));
    const send = (): Promise<Result> => {
      texts[0] = `${this.#preamble},"sequence":${this.#sequence},"isLarge":true,${fields}`;
      return this.#attempt(texts, uploads, isFull);
    };
    // What follows a failed attempt may be a different request, so that attempt is voided, and its number is not reused.
    const settle = async (): Promise<Result | undefined> => {
      const json = `${this.#preamble},"sequence":${this.#sequence},"void":true}`;
      const result = (await call.send(this.#keys, [json], true)) as Result;
      if (!(JSON.parse(result[0]) as ReplyJson).again) return result;
      this.#sequence++;
      return undefined;
    };
    return sizeLimit.send(size, { send, settle });
  }

  /** Undefined if Redis is full. One script then refuses a flow, or stores the spawns of a job that has run. */
  async #stage(staging: Staging): Promise<Staging | undefined> {
    try {
      await stage(this.#client, this.#options.sizeLimit, this.#options.prefix, staging);
      return staging;
    } catch (error) {
      if (hasCode(error, 'STORAGE_FULL')) return undefined;
      throw error;
    }
  }

  #attempt(texts: string[], uploads: Uploads, isFull: boolean): Promise<Result> {
    const send = (): Promise<Result> => this.#options.call.send(this.#keys, texts, isFull) as Promise<Result>;
    if (uploads.args.size === 0) return send();
    // NX keeps a repeat from putting the time to live back on args whose job has been stored.
    const written = Array.from(uploads.args, ([name, args]) =>
      this.#client.redis.set(argsKeyOf(this.#options.prefix, name), args, 'PX', UPLOAD_LIFE, 'NX'),
    );
    return Promise.all([Promise.all(written), send()]).then(([, result]) => result);
  }
}

function largestCommand(texts: string[], uploads: Uploads): number {
  let size = 0;
  for (const text of texts) size += text.length;
  for (const args of uploads.args.values()) size = Math.max(size, args.length);
  return size;
}
