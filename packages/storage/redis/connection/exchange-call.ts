// One attempt to run `exchange.lua`: as a Redis Function where the server allows that, else through EVAL.
import { type Logger, messageOf, MINUTE } from '../../../core/index.ts';
import { isCluster, type RedisClient } from './client.ts';
import { EXCHANGE_FUNCTION } from '../scripts.ts';

const NOT_LOADED = /Function not found/i;
/** The server has no functions, or will not let this user load or call one. */
const UNAVAILABLE = /unknown (sub)?command|NOPERM.*'(fcall|function)|not (supported|allowed|available)|unsupported/i;

export class ExchangeCall {
  readonly #client: RedisClient;
  readonly #log: Logger;
  /** By `performance.now`: until then, EVAL is used. */
  #evalUntil = 0;
  #hasWorked = false;

  constructor(client: RedisClient, log: Logger) {
    this.#client = client;
    this.#log = log;
  }

  /** Uses EVAL from now on. */
  doWithoutFunctions(why: string): void {
    if (this.#evalUntil === Infinity) return;
    this.#evalUntil = Infinity;
    const advice = 'allow +fcall and +function|load for cheaper exchanges';
    this.#log.warn(`Redis at ${this.#client.address} runs our code through EVAL, since ${why}; ${advice}`);
  }

  /** `isFull` says that Redis has refused the exchange for want of memory. */
  async send(keys: string[], args: string[], isFull: boolean): Promise<unknown> {
    const usesEval = this.#evalUntil > 0 && performance.now() < this.#evalUntil;
    if (usesEval) return this.#client.evaluate('exchange', keys, args);
    try {
      const name = isFull ? EXCHANGE_FUNCTION.nameWhenFull : EXCHANGE_FUNCTION.name;
      const result = await this.#client.redis.fcall(name, keys.length, ...keys, args as never);
      this.#hasWorked = true;
      return result;
    } catch (error) {
      if (NOT_LOADED.test(messageOf(error))) await this.#load();
      else if (UNAVAILABLE.test(messageOf(error))) this.doWithoutFunctions(`it answered: ${messageOf(error)}`);
      else {
        // A proxy may answer a command that it does not know by closing the connection.
        if (!this.#hasWorked) this.#useEvalForAWhile();
        throw error;
      }
      // Nothing has run. Whatever came of the load, this exchange does not depend on it.
      return this.#client.evaluate('exchange', keys, args);
    }
  }

  async #load(): Promise<void> {
    const { redis } = this.#client;
    const servers = isCluster(redis) ? redis.nodes('master') : [redis];
    const loads = await Promise.allSettled(servers.map((server) => server.function('LOAD', EXCHANGE_FUNCTION.source)));
    for (const load of loads) {
      const problem = load.status === 'rejected' ? messageOf(load.reason) : undefined;
      if (problem === undefined || problem.includes('already exists')) continue;
      if (UNAVAILABLE.test(problem)) this.doWithoutFunctions(`it answered: ${problem}`);
      else this.#useEvalForAWhile();
    }
  }

  #useEvalForAWhile(): void {
    this.#evalUntil = Math.max(this.#evalUntil, performance.now() + MINUTE);
  }
}
