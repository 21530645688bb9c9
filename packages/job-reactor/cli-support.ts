// What `jr-node` and `jr` start.
import {
  type Address,
  checkEnqueueOptions,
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
import { Monitor, monitorOver } from '../monitor/index.ts';
import type { Node } from '../node/index.ts';
import type { WorkerOptions } from './runtime/runtime.ts';
import { internalsOf, JobReactor, JR } from './reactor.ts';

/** A node that has this process to itself. Its job files get a `JR` on the same storage, which opens no port. */
export function startWorker(settings: Settings, worker: WorkerOptions): Promise<Node> {
  const { state, runtime } = internalsOf(JR);
  const { port = DEFAULT_PORT } = runtime.config(settings);
  state.settings = { ...state.settings, ...settings, port: false, nodes: [] };
  return runtime.startNode({ ...settings, port }, worker);
}

/** For reading a node's own storage. Unlike `JR.monitor()`, it starts no distributor, which would dial other nodes. */
export function monitorOf(node: Node): Monitor {
  const stores = [node.store];
  return monitorOver({ stores: async () => stores, close: async () => {}, maxPayloadBytes: () => 0 });
}

export interface CommandClient {
  monitor: Monitor;
  enqueue(name: string, args?: unknown, options?: EnqueueOptions): Promise<Receipt>;
  close(): Promise<void>;
}

/** Reaches jobs in the storage that the settings name, or else through the app's distributor. */
export async function connectClient(settings: Settings): Promise<CommandClient> {
  const config = resolveSettings(settings);
  if (config.storage !== 'memory') {
    const monitor = await Monitor.connect(config.storage, { namespace: config.namespace });
    const reactor = new JobReactor({ ...settings, port: false, nodes: [] });
    return {
      monitor,
      enqueue: (name, args, options) => reactor.enqueue(name, args, options),
      close: async () => {
        await Promise.all([monitor.close(), reactor.stop()]);
      },
    };
  }
  const home: Address = {
    host: isWildcard(config.host) ? '127.0.0.1' : config.host,
    port: config.port || DEFAULT_PORT,
  };
  const client = await DistributorClient.connect(config.distributors?.[0] ?? home, config);
  const close = (): Promise<void> => client.close();
  return {
    monitor: monitorOver({ stores: () => client.stores(), close, maxPayloadBytes: () => config.maxPayloadBytes }),
    enqueue: async (name, args, options = {}) =>
      client.enqueue(buildJob(name, encodeArgs(args, config), checkEnqueueOptions(options), {}, config, Date.now())),
    close,
  };
}
