// Answers the calls that come to a distributor over its sessions, from `jr` commands and from nodes.
import { type JobCopy, JobReactorError, type Receipt } from '../../core/index.ts';
import { invoke, SOURCE_METHODS, type SourceMethod } from '../../storage/index.ts';
import { type RpcHandler, unknownCall } from '../../wire/index.ts';
import type { StoreDirectory } from './store-directory.ts';

/** The answer to the call `stores` is a list of these. */
export interface StoreSummary {
  identity: string;
  /** The store is part of the app's backlog. */
  held?: boolean;
  features?: readonly string[];
  shards: number;
}

export interface RemoteCallOptions {
  directory: StoreDirectory;
  submit: (job: JobCopy) => Promise<Receipt>;
  requestFlush: () => void;
}

export function serveRemoteCalls({ directory, submit, requestFlush }: RemoteCallOptions): RpcHandler {
  return async (method, args, jobs) => {
    switch (method) {
      // From `jr enqueue`, and from `ctx.enqueue` on a memory node.
      case 'enqueue':
        if (jobs?.length !== 1) throw unknownCall(method);
        return submit(jobs[0]!);
      case 'stores':
        return listStores(directory);
      case 'source':
        return callSource(directory, args);
      // From a node that stops once it has no more work. The flush sends it whatever fits, ahead of the answer.
      case 'settle':
        requestFlush();
        return new Promise((resolve) => setImmediate(resolve));
      default:
        throw unknownCall(method);
    }
  };
}

function listStores(directory: StoreDirectory): StoreSummary[] {
  return directory.all().map(({ sources, ...store }) => ({ ...store, shards: sources.length }));
}

/** Reads from, or sends commands to, one shard of one of the listed stores. */
function callSource(directory: StoreDirectory, [identity, shard, method, args]: unknown[]): Promise<unknown> {
  if (!SOURCE_METHODS.includes(method as SourceMethod) || !Array.isArray(args)) throw unknownCall('source');
  const source = directory.all().find((store) => store.identity === identity)?.sources[Number(shard)];
  if (!source) throw new JobReactorError('NODE_UNAVAILABLE', 'a node has gone since it was listed; try again');
  return invoke(source, method as SourceMethod, args);
}
