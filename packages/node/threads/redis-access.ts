// Takes a node's `redis` setting to its `defer` threads, each of which has a `JR` of its own. A function cannot cross
// to a thread, so `credentials` is called on the node's thread, over a channel.
import { BroadcastChannel } from 'node:worker_threads';
import { type Config, isRecord, messageOf, randomId, type RedisSettings } from '../../core/index.ts';

/** What crosses to a thread. */
export interface RedisAccess {
  url: string;
  options: RedisSettings;
  /** The name of the channel on which to ask for credentials. */
  channel: string | undefined;
}

type Answer = { username?: string; password: string } | { problem: string };
const ASK = 'ask';

/** On the node's thread. */
export function shareRedisAccess({ storage, redis }: Config): { access: RedisAccess; close(): void } | undefined {
  if (typeof storage !== 'string' || !redis) return undefined;
  const options = cloneable({ ...redis, tls: isRecord(redis.tls) ? cloneable(redis.tls) : redis.tls });
  const channel = redis.credentials && answerWith(redis.credentials);
  return { access: { url: storage, options, channel: channel?.name }, close: () => channel?.close() };
}

/** On a `defer` thread. */
export function redisSettingsFrom({ options, channel }: RedisAccess): RedisSettings {
  return channel === undefined ? options : { ...options, credentials: () => askOn(channel) };
}

function canCross(value: unknown): boolean {
  try {
    return structuredClone(value) !== undefined;
  } catch {
    return false;
  }
}

function cloneable(options: object): RedisSettings {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => canCross(value)));
}

function answerWith(credentials: NonNullable<RedisSettings['credentials']>): BroadcastChannel {
  const channel = new BroadcastChannel(randomId());
  const answer = async (): Promise<void> => {
    try {
      const { username, password } = await credentials();
      channel.postMessage({ username, password } satisfies Answer);
    } catch (error) {
      channel.postMessage({ problem: messageOf(error) } satisfies Answer);
    }
  };
  // It rejects only if the channel has been closed meanwhile.
  channel.addEventListener('message', () => void answer().catch(() => {}));
  channel.unref();
  return channel;
}

/** Every thread hears every question and answer, and any answer will do. */
function askOn(name: string): Promise<{ username?: string; password: string }> {
  const channel = new BroadcastChannel(name);
  return new Promise((resolve, reject) => {
    channel.addEventListener('message', (event) => {
      const message = (event as unknown as { data: Answer | typeof ASK }).data;
      if (message === ASK) return;
      channel.close();
      if ('problem' in message) reject(new Error(message.problem));
      else resolve(message);
    });
    channel.postMessage(ASK);
  });
}
