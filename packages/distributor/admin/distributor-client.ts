// How a `jr` command reaches jobs that are in no shared storage: it dials the app's distributor, and makes the calls
// that `remote-calls.ts` answers.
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
import { Rpc, type Session, type SessionHandler, LinkManager, unknownCall } from '../../wire/index.ts';
import type { StoreSummary } from './remote-calls.ts';

const CONNECT_TIMEOUT = 3000;
const GOODBYE_TIMEOUT = 200;

export class DistributorClient {
  readonly #address: Address;
  readonly #linkManager: LinkManager;
  #link: { session: Session; calls: Rpc } | undefined;
  /** Why the last handshake failed, such as a wrong secret. */
  #refusal: Error | undefined;

  /** Rejects if no distributor answers. After that it reconnects by itself. */
  static async connect(address: Address, config: Config): Promise<DistributorClient> {
    const client = new DistributorClient(address, config);
    await within(CONNECT_TIMEOUT, client.#linkManager.dial([address]));
    if (client.#link) return client;
    client.#linkManager.close();
    throw client.#unreachableError();
  }

  private constructor(address: Address, config: Config) {
    this.#address = address;
    this.#linkManager = new LinkManager({
      identity: { role: 'client', id: randomId(), name: 'jr' },
      security: config,
      // Why a link failed is told by the error that the command throws.
      log: silentLogger,
      refused: (error) => {
        this.#refusal = error;
      },
      opened: (session) => this.#handlerFor(session),
    });
  }

  async stores(): Promise<Store[]> {
    const stores = (await this.#call('stores')) as StoreSummary[];
    return stores.map(({ identity, held, features, shards }) => ({
      identity,
      held,
      features,
      sources: Array.from({ length: shards }, (_, shard) =>
        sourceOver((method, args) => this.#call('source', [identity, shard, method, args])),
      ),
    }));
  }

  enqueue(job: NewJob): Promise<Receipt> {
    return this.#call('enqueue', [], [job]) as Promise<Receipt>;
  }

  async close(): Promise<void> {
    if (this.#link) await within(GOODBYE_TIMEOUT, this.#link.session.leave());
    this.#linkManager.close();
  }

  #handlerFor(session: Session): SessionHandler {
    const calls = new Rpc(session, (method) => Promise.reject(unknownCall(method)));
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
  }

  #call(method: string, args?: unknown[], jobs?: NewJob[]): Promise<unknown> {
    return this.#link?.calls.call(method, args, jobs) ?? Promise.reject(this.#unreachableError());
  }

  #unreachableError(): Error {
    const message = `no app answers at ${formatAddress(this.#address)}; start it, give its address with --distributor, or give --storage to read Redis`;
    return this.#refusal ?? new JobReactorError('NODE_UNAVAILABLE', message);
  }
}
