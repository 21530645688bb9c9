// The `StorageMode` of a memory node, whose storage is one shard in its own process. Nothing else can reach that
// storage, so the node's distributors stand in for it: they keep copies of its jobs, and it is they who hold its lease.
import {
  NodeCapabilities,
  type Clock,
  JobReactorError,
  type NewJob,
  type NodeProfile,
  randomId,
  show,
  withRequestedOutcome,
} from '../../core/index.ts';
import { connectTo, ReplicatedShard } from '../../storage/index.ts';
import type { NodeAccess, NodeStorage, StorageMode } from '../storage-mode.ts';
import { Replication } from './replication.ts';

export function openMemoryStorage(clock: Clock): NodeStorage {
  const storage = new ReplicatedShard(clock);
  return { connection: connectTo(storage.shard, randomId()), createMode: (node) => memoryMode(storage, node) };
}

function memoryMode(storage: ReplicatedShard, node: NodeAccess): StorageMode {
  const { config, sealed } = node.options;
  const replication = new Replication(storage, node);
  return {
    shared: false,
    renewals: (linkManager) => linkManager.sessions.flatMap((each) => linkManager.heartbeatTarget(each) ?? []),
    leaseStatusHost: config.listen?.host,
    linkHooks: replication,
    enqueueElsewhere: (job, fromId) => replication.enqueueThroughDistributor(job, fromId),
    checkSpawns: sealed ? undefined : (children) => checkRunnableHere(node.profile(), children),
    backlogPriority: () => storage.shard.db.backlogPriority,
    controls: () => replication.controls.all,
    onLeft: () => replication.warnOfLostJobs(),
  };
}

/** A child stays on its parent's node, so one that this node may not run would keep its parent waiting for ever. */
function checkRunnableHere(profile: NodeProfile, children: NewJob[]): void {
  const capabilities = new NodeCapabilities(profile);
  const spec = children.find((child) => !capabilities.mayRun(child.spec))?.spec;
  if (!spec) return;
  const why = capabilities.defines(spec.name)
    ? 'its node, queue or priority rules that out'
    : 'it is not defined there';
  const message =
    `the child ${show(spec.name)} cannot run on ${show(profile.name)}: ${why}. ` +
    "On memory storage a child stays on its parent's node; use ctx.enqueue, or Redis";
  throw withRequestedOutcome(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}
