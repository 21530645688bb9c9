// The `redis.credentials` setting: a user name and a password that are asked for again at each connect.
//
// ioredis has no hook for that. It takes both from its options before it dials, and makes them text only as it sends
// them. So the options hold objects that stand for the latest values, and the connector fetches those before it dials.
// All that ioredis copies from the options, as for a Cluster's servers, then does the same.
import { type RedisOptions, SentinelConnector } from 'ioredis';
import standalone from 'ioredis/built/connectors/StandaloneConnector.js';
import { type Logger, messageOf, type RedisSettings, within } from '../../../core/index.ts';

type AskForCredentials = NonNullable<RedisSettings['credentials']>;

const TIMEOUT = 10_000;
/** Node gives the `default` of a CommonJS module as a property, and a bundler may give it as the module. */
const StandaloneConnector: unknown = (standalone as { default?: unknown }).default ?? standalone;

export class Credentials {
  readonly #ask: AskForCredentials;
  readonly #log: Logger;
  #latest = { username: 'default', password: '' };
  #problem: string | undefined;

  constructor(ask: AskForCredentials, log: Logger) {
    this.#ask = ask;
    this.#log = log;
  }

  /** After a failure, the credentials stay as they were. */
  readonly refresh = async (): Promise<void> => {
    try {
      const asked = (async () => this.#ask())();
      if (!(await within(TIMEOUT, asked))) throw new Error(`no answer for ${TIMEOUT / 1000} s`);
      const { username, password } = await asked;
      if (typeof password !== 'string') throw new Error('it must give { username, password }');
      this.#latest = { username: username ?? 'default', password };
      this.#problem = undefined;
    } catch (error) {
      if (this.#problem !== messageOf(error)) this.#log.warn(`redis.credentials failed: ${messageOf(error)}`);
      this.#problem = messageOf(error);
    }
  };

  /** Options for ioredis. */
  options(usesSentinels: boolean): RedisOptions {
    const { refresh } = this;
    const latest = (field: 'username' | 'password'): string =>
      ({ toString: () => this.#latest[field] }) as unknown as string;
    const Base = (usesSentinels ? SentinelConnector : StandaloneConnector) as typeof SentinelConnector;
    class Connector extends Base {
      #disconnects = 0;

      override async connect(
        emit: Parameters<SentinelConnector['connect']>[0],
      ): ReturnType<SentinelConnector['connect']> {
        const before = this.#disconnects;
        await refresh();
        if (this.#disconnects > before) throw new Error('Connection is closed.');
        return super.connect(emit);
      }

      override disconnect(): void {
        this.#disconnects++;
        super.disconnect();
      }
    }
    return {
      username: latest('username'),
      password: latest('password'),
      Connector: Connector as RedisOptions['Connector'],
    };
  }
}
