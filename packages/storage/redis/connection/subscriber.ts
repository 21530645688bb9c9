import type { Cluster, Redis } from 'ioredis';
import type { Logger } from '../../../core/index.ts';
import { isCluster, OPTIONS, SILENCE } from './client.ts';
import { watchForSilence } from './silence.ts';

/** A subscriber only listens, so without a ping it would never notice that its connection has gone half open. */
const PING_INTERVAL = 5000;

/**
 * Hears channels on connections of its own. On a Cluster there is one to each master, since a script can count only
 * the subscribers of the server that it runs on, and that count is how it knows that a node's process is there.
 */
export class Subscriber {
  readonly #connections = new Map<string, Redis>();
  readonly #source: Redis | Cluster;
  readonly #channels: string[];
  readonly #heard: (channel: string, message: string) => void;
  readonly #subscribed: () => void;
  readonly #log: Logger;
  readonly #timers: NodeJS.Timeout[] = [];
  #hasWarned = false;
  /** A connection that stays open until its successor has subscribed, since the node would else seem to have gone. */
  #replaced: Redis | undefined;

  /** `subscribed` is called after each reconnect too, since messages may have been missed, and after a refusal. */
  constructor(
    source: Redis | Cluster,
    channels: string[],
    heard: (channel: string, message: string) => void,
    subscribed: () => void,
    log: Logger,
  ) {
    this.#source = source;
    this.#channels = channels;
    this.#heard = heard;
    this.#subscribed = subscribed;
    this.#log = log;
    this.#matchServers();
    if (isCluster(source)) {
      source.on('refresh', this.#matchServers);
      this.#timers.push(setInterval(this.#matchServers, 1000));
    } else source.on('ready', this.#redial);
    this.#timers.push(setInterval(() => this.#ping(), PING_INTERVAL).unref());
    this.#timers.push(watchForSilence(() => [...this.#connections.values()], SILENCE / 2));
  }

  close(): void {
    this.#timers.forEach(clearInterval);
    this.#source.off('ready', this.#redial);
    this.#source.off('refresh', this.#matchServers);
    this.#closeReplaced();
    for (const connection of this.#connections.values()) connection.disconnect();
  }

  /**
   * The main connection has been made afresh, perhaps to a newly promoted master. A subscriber is never told READONLY,
   * so it would stay with the old one.
   */
  readonly #redial = (): void => {
    const connection = this.#connections.get('');
    if (connection?.status !== 'ready') return;
    this.#closeReplaced();
    this.#replaced = connection;
    this.#connections.delete('');
    this.#matchServers();
  };

  /** Any answer will do, even a refusal. */
  #ping(): void {
    for (const connection of this.#connections.values()) connection.ping().catch(() => {});
  }

  #closeReplaced(): void {
    this.#replaced?.disconnect();
    this.#replaced = undefined;
  }

  /** Keeps one connection to each server that scripts run on. */
  readonly #matchServers = (): void => {
    const source = this.#source;
    const servers = isCluster(source)
      ? new Map(source.nodes('master').map((master) => [`${master.options.host}:${master.options.port}`, master]))
      : new Map([['', source]]);
    for (const [name, connection] of this.#connections) {
      if (servers.has(name)) continue;
      this.#connections.delete(name);
      connection.disconnect();
    }
    for (const [name, server] of servers)
      if (!this.#connections.has(name)) this.#connections.set(name, this.#listen(server));
  };

  #listen(server: Redis): Redis {
    const connection = server.duplicate({ ...OPTIONS, autoResubscribe: false, keyPrefix: '' });
    // The main connection reports an outage, and this one comes back by itself.
    connection.on('error', ({ message }: Error) => {
      if (/max number of clients|WRONGPASS/.test(message) && this.#source.status === 'ready')
        this.#warn(`Redis refused the connection for signals (${message}), so jobs and feedbacks will be late`);
    });
    connection.on('message', this.#heard);
    connection.on('ready', () => this.#subscribe(connection));
    return connection;
  }

  #subscribe(connection: Redis): void {
    const subscribed = (): void => {
      this.#closeReplaced();
      this.#subscribed();
    };
    connection.subscribe(...this.#channels).then(subscribed, (error: Error) => this.#failed(connection, error));
  }

  #failed(connection: Redis, { message }: Error): void {
    // BUSY means that some script is running long. Any other failure closes the connection, and `ready` tries again.
    if (message.startsWith('BUSY')) setTimeout(() => this.#subscribe(connection), 250).unref();
    if (!/^NOPERM|unknown command|not (supported|allowed)/i.test(message)) return;
    const channels = this.#channels.join(', ');
    this.#warn(`Redis refused a subscription (${message}), so jobs and feedbacks will be late; allow ${channels}`);
    this.#subscribed();
  }

  #warn(message: string): void {
    if (!this.#hasWarned) this.#log.warn(message);
    this.#hasWarned = true;
  }
}
