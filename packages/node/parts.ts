// Builds the parts of a node, and shows how they fit together. Nothing here opens a socket or starts a thread:
// `node.ts` starts the parts, and `shutdown.ts` stops them.
import type { FinalState, JobReactorError, Logger, NodeProfile } from '../core/index.ts';
import { type Connection, DEFAULT_RETENTION, retentionOf } from '../storage/index.ts';
import { Exchanger } from './exchange/exchanger.ts';
import { ShardBuffer } from './exchange/shard-buffer.ts';
import { Heartbeat, renewalInterval } from './lease/heartbeat.ts';
import { LeaseRenewer } from './lease/lease-renewer.ts';
import { Links } from './links/links.ts';
import type { NodeOptions } from './options.ts';
import { AttemptReporter } from './run/attempt-reporter.ts';
import { storeEnqueued } from './run/enqueue.ts';
import { type RunServices, STOP_GRACE } from './run/run.ts';
import { Runner } from './run/runner.ts';
import { readMessages } from './run/saved-state.ts';
import { setAside } from './run/set-aside.ts';
import { StorageFailures } from './run/storage-failures.ts';
import type { NodeStorage, StorageMode } from './storage-mode.ts';
import { ThreadPool } from './threads/thread-pool.ts';

export interface NodeParts {
  connection: Connection;
  mode: StorageMode;
  /** One for each shard of the storage. */
  buffers: ShardBuffer[];
  links: Links;
  exchanger: Exchanger;
  runner: Runner;
  failures: StorageFailures;
  threads: ThreadPool | undefined;
  heartbeat: Heartbeat;
  renewer: LeaseRenewer;
}

/** What the parts need of the `Node` that owns them. */
interface Owner {
  id: string;
  name: string;
  log: Logger;
  options: NodeOptions;
  profile: () => NodeProfile;
  onRefused: (error: JobReactorError) => void;
}

/** Each part is given the earlier parts that it uses. It reaches a later one only through a callback. */
export function createParts(storage: NodeStorage, owner: Owner): NodeParts {
  const { id, name, log, options, profile } = owner;
  const { config, clock, sealed = false } = options;
  const { connection } = storage;

  const buffers: ShardBuffer[] = connection.shards.map(
    (shard, index) => new ShardBuffer(index, shard, clock, () => exchanger.scheduleTick()),
  );
  const mode: StorageMode = storage.createMode({
    id,
    options,
    log,
    buffers,
    profile,
    revoke: (buffer, jobId, reason) => runner.revoke(buffer, jobId, reason),
  });
  const renewer: LeaseRenewer = new LeaseRenewer({
    interval: renewalInterval(config.lease),
    statusHost: mode.leaseStatusHost,
    log,
    renewals: () => mode.renewals(links.linkManager),
    longestTimeout: () => runner.longestTimeout(),
  });
  const threads = sealed ? undefined : new ThreadPool(options.directory, config);
  const reporter = new AttemptReporter();
  const services = runServicesOf(owner, connection, mode, buffers, threads);
  const failures = new StorageFailures(services, options.definitions);
  const runner = new Runner({
    services,
    hasTransitions: connection.features?.includes('transitions') ?? false,
    definitions: options.definitions,
    buffers,
    reporter,
    onLongerTimeout: (timeout) => renewer.setLongestTimeout(timeout),
  });
  const links = new Links({
    nodeId: id,
    nodeName: name,
    config,
    log,
    buffers,
    hooks: mode.linkHooks,
    hello: () => ({
      profile: profile(),
      storage: {
        identity: connection.identity,
        shared: mode.shared,
        shards: buffers.length,
        features: connection.features,
      },
      controls: mode.controls?.(),
      keeper: renewer.statusPort,
    }),
    freeSlots: () => slotsToAdvertise(runner, mode),
    onFailures: (failed) => failures.announce(buffers[0]!, failed),
    onOpened: () => renewer.refresh(),
    onRefused: owner.onRefused,
  });
  const exchanger = new Exchanger({
    nodeId: id,
    log,
    buffers,
    runner,
    links,
    reporter,
    profile,
    retention: { ...DEFAULT_RETENTION, ...retentionOf(config) },
    chosenRetention: Object.keys(retentionOf(config) ?? {}) as FinalState[],
    failures,
    eagerHistory: !mode.shared || sealed,
    mayPipeline: !sealed,
  });
  const heartbeat = new Heartbeat(exchanger, runner, config.lease);
  return { connection, mode, buffers, links, exchanger, runner, failures, threads, heartbeat, renewer };
}

/** While crash suspects have the node, distributors are offered one slot, and only when an urgent job waits for it. */
function slotsToAdvertise({ accepting, freeSlots, worstPriority }: Runner, mode: StorageMode): number {
  if (worstPriority === undefined) return freeSlots;
  return accepting && (mode.backlogPriority?.() ?? Infinity) <= worstPriority ? 1 : 0;
}

function runServicesOf(
  { name, log, options }: Owner,
  { features }: Connection,
  mode: StorageMode,
  buffers: ShardBuffer[],
  threads: ThreadPool | undefined,
): RunServices {
  const { config, clock, events, middleware } = options;
  const { alwaysUseSpecifiedNode, queuePriorities, maxPayloadBytes } = config;
  return {
    nodeName: name,
    config,
    settings: {
      hasWaits: features?.includes('waits') ?? false,
      alwaysUseSpecifiedNode,
      queuePriorities,
      maxPayloadBytes,
      shards: buffers.length,
    },
    clock,
    log,
    logsDebug: log.isLevelEnabled?.('debug') ?? true,
    stopGrace: options.sealed ? 0 : STOP_GRACE,
    events,
    middleware,
    threads,
    readMessages,
    setAside,
    enqueue: (fromId, jobName, args, childOptions) =>
      options.enqueue(jobName, args, childOptions, config, (job) => storeEnqueued(job, fromId, mode, buffers)),
    checkSpawns: mode.checkSpawns,
    buffersToThrottle: features?.includes('steering') ? buffers : undefined,
  };
}
