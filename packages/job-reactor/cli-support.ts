// What the commands in `cli/` need beyond the public API: a node for `jr-node`, and a way to the jobs for `jr`.
import {
  type Address,
  checkEnqueueOptions,
  type Config,
  DEFAULT_PORT,
  buildJob,
  encodeArgs,
  type EnqueueOptions,
  isWildcard,
  type Receipt,
  resolveSettings,
  type Settings,
} from '../core/index.ts';
import { DistributorClient } from '../distributor/index.ts';
import { foundNamespaceUnused, Monitor, monitorOver } from '../monitor/index.ts';
import type { Node } from '../node/index.ts';
import { JobReactor, JR } from './reactor.ts';
import { internalsOf } from './runtime/internals.ts';
import type { StandaloneOptions } from './runtime/runtime.ts';

/** A node that has this process to itself. Its job files get a `JR` on the same storage, which opens no port. */
export function startWorker(settings: Settings, options: StandaloneOptions): Promise<Node> {
  const { state, runtime } = internalsOf(JR);
  // `JR` gets `port: false` below, but the node needs the port: it is where the node dials its app.
  const { port = DEFAULT_PORT } = runtime.config(settings);
  state.settings = { ...state.settings, ...settings, port: false, nodes: [] };
  return runtime.startNode({ ...settings, port }, options);
}

/** For reading a node's own storage. Unlike `JR.monitor()`, it starts no distributor, which would dial other nodes. */
export function monitorOf(node: Node): Monitor {
  const stores = [node.store];
  return monitorOver({ stores: async () => stores, close: async () => {}, maxPayloadBytes: () => 0 });
}

interface CommandClient {
  monitor: Monitor;
  /** No app or node has ever opened the namespace, so its name may be wrong. */
  isUnused?: boolean;
  enqueue(name: string, args?: unknown, options?: EnqueueOptions): Promise<Receipt>;
  close(): Promise<void>;
}

/** Reaches jobs in the storage that the settings name, or else through the app's distributor. */
export async function connectClient(settings: Settings): Promise<CommandClient> {
  const config = resolveSettings(settings);
  return config.storage === 'memory' ? connectThroughApp(config) : connectToStorage(settings, config);
}

async function connectToStorage(settings: Settings, config: Config): Promise<CommandClient> {
  const monitor = await Monitor.connect(config.storage, { namespace: config.namespace, redis: config.redis });
  const reactor = new JobReactor({ ...settings, port: false, nodes: [] });
  return {
    monitor,
    isUnused: foundNamespaceUnused(monitor),
    enqueue: (name, args, options) => reactor.enqueue(name, args, options),
    close: async () => {
      await Promise.all([monitor.close(), reactor.stop()]);
    },
  };
}

async function connectThroughApp(config: Config): Promise<CommandClient> {
  const defaultAddress: Address = {
    host: isWildcard(config.host) ? '127.0.0.1' : config.host,
    port: config.port || DEFAULT_PORT,
  };
  const client = await DistributorClient.connect(config.distributors?.[0] ?? defaultAddress, config);
  const close = (): Promise<void> => client.close();
  return {
    monitor: monitorOver({ stores: () => client.stores(), close, maxPayloadBytes: () => config.maxPayloadBytes }),
    enqueue: async (name, args, options = {}) => {
      const job = buildJob(name, encodeArgs(args, config), checkEnqueueOptions(options), {}, config, Date.now());
      return client.enqueue(job);
    },
    close,
  };
}
