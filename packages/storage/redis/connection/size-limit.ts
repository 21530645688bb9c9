// Hosts limit the size of a command. Some answer a larger one with an error, and some close the connection. This finds
// out which requests can never pass, so that they are not sent again for ever.
import { JobReactorError, messageOf, MINUTE } from '../../../core/index.ts';
import { isTransient, type RedisClient } from './client.ts';
import { SilenceError } from './silence.ts';

/** No host refuses a command of fewer characters than this. */
export const SAFE_SIZE = 32_768;
/** A request is too large once the connection has closed on it this often, and Redis has answered in between. */
const STRIKES = 4;
/** How long a refusal is remembered. The limit may be raised. */
const MEMORY = 10 * MINUTE;
const SAYS_TOO_LARGE =
  /too (large|big|long)|(request|command|query|payload|record).*(size|limit)|(size|bulk) (limit|length|exceeded)/i;

export interface LargeRequest<T> {
  /** Makes one attempt. */
  send(): Promise<T>;
  /** After an attempt that failed: a small command. It gives the result if that attempt was applied after all. */
  settle(): Promise<T | undefined>;
}

export class SizeLimit {
  readonly #client: RedisClient;
  /** The attempts under way. Each knows the largest that shared the connection with it. */
  readonly #attempts = new Set<{ size: number; largest: number }>();
  #refusedSize = Infinity;
  #refusedAt = 0;

  constructor(client: RedisClient) {
    this.#client = client;
  }

  /** Whether a request that can be split had better be. */
  isRisky(size: number): boolean {
    return size > this.#refusedSize / 2 && performance.now() - this.#refusedAt < MEMORY;
  }

  /** Tries until Redis answers. Rejects with `PAYLOAD_TOO_LARGE` if the host will not take a command of this size. */
  async send<T>(size: number, request: LargeRequest<T>): Promise<T> {
    const client = this.#client;
    for (let strikes = 0, tries = 1; ; tries++) {
      const attempt = this.#begin(size);
      const wasConnected = client.redis.status === 'ready';
      let failure: Error;
      try {
        return await request.send();
      } catch (error) {
        failure = error as Error;
      } finally {
        this.#attempts.delete(attempt);
      }
      const message = messageOf(failure);
      const isAnswer = failure.name === 'ReplyError';
      const isRefusal = isAnswer && SAYS_TOO_LARGE.test(message) && !message.includes('script');
      if (isAnswer && !isRefusal && !isTransient(message)) throw client.errorFor(message);
      const wasClosed = !isAnswer && wasConnected && !(client.lastFailure instanceof SilenceError);
      if (wasClosed && attempt.largest === size) strikes++;
      const result = await client.retry(() => request.settle());
      if (result !== undefined) return result;
      if (isRefusal) throw this.#refuse(size, `it answered: ${message}`);
      if (strikes === STRIKES) throw this.#refuse(size, 'it closes the connection each time');
      await client.sleep(Math.min(tries * 20, 250));
    }
  }

  #begin(size: number): { size: number; largest: number } {
    const attempt = { size, largest: size };
    for (const other of this.#attempts) {
      attempt.largest = Math.max(attempt.largest, other.size);
      other.largest = Math.max(other.largest, size);
    }
    this.#attempts.add(attempt);
    return attempt;
  }

  #refuse(size: number, how: string): JobReactorError {
    this.#refusedSize = this.isRisky(Infinity) ? Math.min(this.#refusedSize, size) : size;
    this.#refusedAt = performance.now();
    return tooLarge(this.#client, size, how);
  }
}

export function tooLarge({ address }: RedisClient, size: number, how: string): JobReactorError {
  const advice = 'store the value elsewhere and pass a reference, or raise the limit of the host';
  const message = `Redis at ${address} takes no request of about ${size} bytes (${how}); ${advice}`;
  return new JobReactorError('PAYLOAD_TOO_LARGE', message);
}
