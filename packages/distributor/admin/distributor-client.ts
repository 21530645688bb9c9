import {
  type Address,
  type Config,
  formatAddress,
  JobReactorError,
  type NewJob,
  randomId,
  type Receipt,
  silentLogger,
  within,
} from '../../core/index.ts';
import { sourceOver, type Store } from '../../storage/index.ts';
import { Calls, type Session, Switchboard, unknownCall } from '../../wire/index.ts';

const PATIENCE = 3000;

/** How a `jr` command reaches memory nodes: through their distributor. */
export class Client {
  readonly #address: Address;
  readonly #switchboard: Switchboard;
  #link: { session: Session; calls: Calls } | undefined;
  #refusal: Error | undefined;

  /** Rejects if no distributor answers. After that it reconnects by itself. */
  static async connect(address: Address, config: Config): Promise<Client> {
    const client = new Client(address, config);
    await within(PATIENCE, client.#switchboard.dial([address]));
    if (client.#link) return client;
    client.#switchboard.close();
    throw client.#unreachable();
  }

  private constructor(address: Address, config: Config) {
    this.#address = address;
    this.#switchboard = new Switchboard({
      identity: { role: 'client', id: randomId(), name: 'jr' },
      security: config,
      // What it would warn of is in the error.
      log: silentLogger,
      refused: (error) => (this.#refusal = error),
      opened: (session) => {
        const calls = new Calls(session, (method) => Promise.reject(unknownCall(method)));
        this.#link = { session, calls };
        this.#refusal = undefined;
        return {
          message: (message) => {
            if (message.type === 'call' || message.type === 'answer') calls.handle(message);
          },
          tick: () => {
            if (!session.connected) session.end('its connection closed');
          },
          ended: () => {
            this.#link = undefined;
            calls.ended();
          },
        };
      },
    });
  }

  async stores(): Promise<Store[]> {
    const stores = (await this.#call('stores')) as Array<{ identity: string; held?: boolean; shards: number }>;
    return stores.map(({ identity, held, shards }) => ({
      identity,
      held,
      sources: Array.from({ length: shards }, (_, shard) =>
        sourceOver((method, args) => this.#call('source', [identity, shard, method, args])),
      ),
    }));
  }

  enqueue(job: NewJob): Promise<Receipt> {
    return this.#call('enqueue', [], [job]) as Promise<Receipt>;
  }

  async close(): Promise<void> {
    if (this.#link) await within(200, this.#link.session.leave());
    this.#switchboard.close();
  }

  #call(method: string, args?: unknown[], jobs?: NewJob[]): Promise<unknown> {
    return this.#link?.calls.call(method, args, jobs) ?? Promise.reject(this.#unreachable());
  }

  #unreachable(): Error {
    const message = `no app answers at ${formatAddress(this.#address)}; start it, give its address with --distributor, or give --storage to read Redis`;
    return this.#refusal ?? new JobReactorError('NODE_UNAVAILABLE', message);
  }
}
