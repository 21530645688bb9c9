import { AsyncLocalStorage } from 'node:async_hooks';
import { type Clock, resolveSettings, type Settings } from '../../core/index.ts';
import type { Storage } from '../../storage/index.ts';
import type { Sandbox } from '../runtime/runtime.ts';

/** Set for the code that a node's start waits for: job files as they load, and `onNodeStart` hooks. */
export const withinNodeStart = new AsyncLocalStorage<true>();

/** Keeps a runtime on the test's clock and storage, so that no setting of the app's can point it at a real server. */
export function testSandbox(clock: Clock, storage: Storage, testSettings: Settings): Sandbox {
  const forced: Settings = { storage, namespace: 'test', shards: 1, host: '127.0.0.1', port: false, nodes: [] };
  return {
    clock,
    aroundNodeStart: (start) => withinNodeStart.run(true, start),
    adaptSettings: (configured) => ({
      ...configured,
      // These divide work among a fleet, but the test's one node is to run everything.
      name: undefined,
      jobDirectory: undefined,
      queues: undefined,
      minPriority: undefined,
      maxPriority: undefined,
      logLevel: 'error',
      shutdownTimeout: 0,
      ...testSettings,
    }),
    resolveSettings: (...layers) => ({
      ...resolveSettings(...layers, forced),
      listen: undefined,
      secret: undefined,
      tls: undefined,
    }),
  };
}
