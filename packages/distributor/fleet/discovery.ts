// How a distributor and its nodes find each other. It listens for the nodes that dial it, and it dials those that the
// settings name and those that say in storage where they listen.
import cluster from 'node:cluster';
import {
  address as checkAddress,
  type Address,
  type Config,
  DEFAULT_PORT,
  hasCode,
  JobReactorError,
  type Logger,
  type NodeProfile,
  realTime,
} from '../../core/index.ts';
import type { Connection } from '../../storage/index.ts';
import type { LinkManager } from '../../wire/index.ts';

/** Nodes dial about twice a second, so all that are up have linked this long after the start. */
const LINKING_TIME = 1000;

const SEVERAL_PROCESSES =
  'If this app runs as several processes, as under node:cluster or PM2, set storage (JR_STORAGE) to a Redis URL, ' +
  'or start each node with --listen and name them in the setting nodes (JR_NODES)';

export interface DiscoveryOptions {
  config: Config;
  log: Logger;
  linkManager: LinkManager;
  /** The app's own storage, if it has one. */
  connection: Connection | undefined;
  /** No node is dialled. */
  sealed: boolean;
  hasLocalNode: () => boolean;
}

export class Discovery {
  readonly #options: DiscoveryOptions;
  #address: Address | undefined;
  #linkingEndsAt = 0;

  constructor(options: DiscoveryOptions) {
    this.#options = options;
  }

  /** Where the distributor listens, if it does. */
  get address(): Address | undefined {
    return this.#address;
  }

  /** For how much longer a node that is up may not have linked yet. Negative once all have had their time. */
  get linkingTimeLeft(): number {
    return this.#linkingEndsAt - realTime.now();
  }

  async start(): Promise<void> {
    await this.#listen();
    if (this.#address || this.#options.config.nodes.length > 0) this.#linkingEndsAt = realTime.now() + LINKING_TIME;
    void this.dial();
  }

  /** Brings the set of dialled nodes up to date. */
  async dial(): Promise<void> {
    const { config, linkManager, sealed } = this.#options;
    if (sealed) return;
    const profiles = await this.nodesInStorage().catch(() => []);
    const addresses = profiles.map(addressOf).filter((address) => address !== undefined);
    await linkManager.dial([...config.nodes, ...addresses]);
  }

  /** The nodes that work on the app's storage, whether or not they are linked. */
  async nodesInStorage(): Promise<NodeProfile[]> {
    const overview = await this.#options.connection?.shards[0]!.overview({ nodesOnly: true });
    return overview?.nodes.map(({ profile }) => profile) ?? [];
  }

  async #listen(): Promise<void> {
    const { config, log, linkManager, hasLocalNode } = this.#options;
    const { host, port, storage, nodes } = config;
    if (port === false) return;
    try {
      // On a port that the workers of a cluster shared, each node would reach just one of them.
      this.#address = await linkManager.listen({ host, port: port ?? DEFAULT_PORT, exclusive: true });
    } catch (error) {
      if (!isPortInUse(error)) throw error;
      // Only the first of an app's processes gets the port. The others can do without, if they can reach nodes. A port
      // that was set is a must, except in a cluster, whose workers all have the same settings.
      const hasOtherWayToNodes = storage !== 'memory' || nodes.length > 0 || (cluster.isWorker && hasLocalNode());
      if (!hasOtherWayToNodes)
        throw new JobReactorError('LISTEN_FAILED', `${error.message}. ${SEVERAL_PROCESSES}`, { cause: error.cause });
      if (port !== undefined && !cluster.isWorker) throw error;
      log.debug(`port ${port ?? DEFAULT_PORT} is taken; carrying on without listening`);
    }
  }
}

function isPortInUse(error: unknown): error is JobReactorError {
  return hasCode(error, 'LISTEN_FAILED') && (error.cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
}

/** Undefined if the node does not listen, or if its address is malformed. */
function addressOf({ address }: NodeProfile): Address | undefined {
  if (address === undefined) return undefined;
  try {
    return checkAddress(address, 'address');
  } catch {
    return undefined;
  }
}
