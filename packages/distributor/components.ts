// Builds the parts of a distributor and connects them, once it is known which storage the app has. Each part is given
// the parts that it calls. Where a part must notify one that is built after it, it is given a function.
import {
  type Clock,
  type Config,
  type Events,
  type JobCopy,
  loggable,
  type Logger,
  type Notice,
  type Receipt,
} from '../core/index.ts';
import { type Connection, resendCommands, retentionOf, storeOf } from '../storage/index.ts';
import { serveRemoteCalls } from './admin/remote-calls.ts';
import { StoreDirectory } from './admin/store-directory.ts';
import { Backlog } from './backlog/backlog.ts';
import { EnqueueBuffer } from './enqueue/enqueue-buffer.ts';
import { enqueueTimeoutError } from './enqueue/timeout-error.ts';
import type { FeedbackRegistry } from './feedback/feedback-registry.ts';
import type { JobWatcher } from './feedback/job-watcher.ts';
import { LostJobCheck } from './feedback/lost-job-check.ts';
import { Discovery } from './fleet/discovery.ts';
import { Fleet } from './fleet/fleet.ts';
import { LinkServer } from './fleet/link-server.ts';
import { MissingNodeWarnings } from './fleet/missing-node-warnings.ts';
import { Housekeeping } from './housekeeping.ts';
import { FleetControls } from './memory/fleet-controls.ts';
import { KeyAffinity } from './memory/key-affinity.ts';
import { createReplication } from './memory/replication.ts';
import { ScheduleDeclarations } from './memory/schedule-declarations.ts';
import { Failover } from './routing/failover.ts';
import { NodeRoute } from './routing/node-route.ts';
import { RerouteQueue } from './routing/reroute-queue.ts';
import { Router } from './routing/router.ts';
import type { SenderListener } from './senders/batch-sender.ts';
import { StorageSender } from './senders/storage-sender.ts';
import type { DistributorEvents } from './types.ts';

export interface ComponentOptions {
  distributorId: string;
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<DistributorEvents>;
  sealed: boolean;
  hasLocalNode: () => boolean;
  /** The app's own storage, if it has one. */
  connection: Connection | undefined;
  feedbacks: FeedbackRegistry;
  watcher: JobWatcher;
  /** Enqueues a job for a node or a `jr` command. */
  submit: (job: JobCopy) => Promise<Receipt>;
}

export interface Components {
  buffer: EnqueueBuffer;
  declarations: ScheduleDeclarations;
  router: Router;
  nodeRoute: NodeRoute;
  reroutes: RerouteQueue;
  failover: Failover;
  storageSender: StorageSender | undefined;
  backlog: Backlog;
  fleet: Fleet;
  linkServer: LinkServer;
  discovery: Discovery;
  warnings: MissingNodeWarnings;
  directory: StoreDirectory;
  lostJobs: LostJobCheck;
}

export function createComponents(options: ComponentOptions): Components {
  const { distributorId, config, clock, log, events, sealed, connection, feedbacks, watcher, submit } = options;
  const { enqueueTimeout, maxHeldJobs } = config;
  const retention = retentionOf(config);
  const appStorageId = connection?.identity;
  const deliver = (notice: Notice): void => feedbacks.deliver(notice);
  const requestFlush = (): void => buffer.requestFlush();
  const reviewBacklog = (): void => reroutes.reviewBacklog();
  // An app with a storage finds every job there, and so has no need to wait for nodes to link.
  const expectsNodes = (): boolean => !connection && discovery.linkingTimeLeft > 0;

  // Where jobs go.
  const fleet = new Fleet(reviewBacklog);
  const backlog: Backlog = new Backlog({
    distributorId,
    clock,
    retention,
    maxJobs: maxHeldJobs,
    deliver,
    changed: reviewBacklog,
    // Before whoever awaits the job goes on, and perhaps stops the app; after a lost node has left the fleet.
    failuresWait: () => queueMicrotask(() => housekeeping.sendFailures()),
    controlChanged: (control) => controls.spread([control]),
  });
  const reroutes = new RerouteQueue({ backlog, log, requestFlush });
  const senderListener: SenderListener = {
    mayHaveRoom: requestFlush,
    refusedLate: (enqueue, error) => reroutes.addRefused(enqueue, error),
    storedAfresh: ({ id, steps = [] }) => {
      for (const command of resendCommands(id, steps))
        directory
          .command(command)
          .catch((error) => log.error({ id, ...loggable(error) }, 'a message to a job is lost'));
    },
  };
  const storageSender =
    connection && new StorageSender({ ...senderListener, distributorId, connection, retention, deliver });

  // How they get there.
  const affinity = new KeyAffinity(fleet, expectsNodes);
  const controls = new FleetControls({ fleet, backlog, affinity, reviewBacklog });
  const nodeRoute = new NodeRoute(fleet, backlog, affinity, controls);
  const failover = new Failover({ fleet, storageSender, reroutes, requestFlush });
  const router = new Router({ fleet, storageSender, nodeRoute, backlog, reroutes, failover });
  const buffer = new EnqueueBuffer({
    router,
    timeout: enqueueTimeout,
    timeoutError: ({ job }, wasSent) =>
      enqueueTimeoutError(job, { config, wasSent, backlogSize: backlog.size, storageProblem: connection?.problem() }),
  });
  const declarations = new ScheduleDeclarations({ fleet, buffer, searchTimeout: enqueueTimeout / 2, expectsNodes });

  // How they are found again.
  const appStore = connection && storeOf(connection, retention);
  const directory: StoreDirectory = new StoreDirectory({
    appStore,
    backlog,
    fleet,
    buffer,
    commandTimeout: enqueueTimeout,
    expectsNodes,
  });
  const lostJobs = new LostJobCheck({
    distributorId,
    feedbacks,
    links: () => fleet.links,
    stores: () => directory.all(),
    jobsInApp: () => {
      const pending = new Set([...buffer.pending()].flatMap(({ jobs }) => jobs.map(({ id }) => id)));
      return (id) => pending.has(id) || backlog.storeOf(id) !== undefined;
    },
  });

  // The links to nodes.
  const replicationFor = createReplication({
    clock,
    backlog,
    affinity,
    controls,
    reroute: (enqueues) => reroutes.add(enqueues),
    takeBack: (copies) => {
      directory.noteJobsMoved();
      reroutes.addReturned(copies);
    },
    jobsMayBeLost: () => watcher.recheckExternalJobs(),
  });
  const linkServer = new LinkServer({
    distributorId,
    config,
    log,
    events,
    fleet,
    linkOptions: {
      ...senderListener,
      appStorageId,
      deliver,
      strategyFor: (link) => {
        lostJobs.noteLink(link);
        return link.storageIsShared ? failover.strategyFor(link) : replicationFor(link);
      },
      changed: () => fleet.refresh(),
    },
    serve: serveRemoteCalls({ directory, submit, requestFlush }),
    nodeGone: () => directory.noteJobsMoved(),
    tick: (): void => housekeeping.tick(),
  });
  const discovery = new Discovery({
    config,
    log,
    linkManager: linkServer.linkManager,
    connection,
    sealed,
    hasLocalNode: options.hasLocalNode,
  });
  const warnings = new MissingNodeWarnings({ config, log, fleet, discovery, appStorageId });
  const housekeeping = new Housekeeping({
    buffer,
    backlog,
    storageSender,
    fleet,
    discovery,
    affinity,
    feedbacks,
    lostJobs,
    warnings,
    sealed,
  });

  return {
    buffer,
    declarations,
    router,
    nodeRoute,
    reroutes,
    failover,
    storageSender,
    backlog,
    fleet,
    linkServer,
    discovery,
    warnings,
    directory,
    lostJobs,
  };
}
