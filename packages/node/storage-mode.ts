// The seam between the node and the kind of storage that it has. Shared storage, such as Redis, needs next to nothing
// of it, and is opened here. A node whose storage is its own memory needs all of it; see `memory/`.
import type { Config, Logger, NewJob, NodeProfile, Notice, SharedControl } from '../core/index.ts';
import { type Batch, type Connection, openStorage, type Renewal } from '../storage/index.ts';
import type { Rpc, Message, Session, LinkManager } from '../wire/index.ts';
import type { ShardBuffer } from './exchange/shard-buffer.ts';
import type { NodeOptions } from './options.ts';
import type { Receipt } from './types.ts';

export interface NodeStorage {
  connection: Connection;
  createMode(node: NodeAccess): StorageMode;
}

/** What a mode may use of its node. */
export interface NodeAccess {
  id: string;
  options: NodeOptions;
  log: Logger;
  buffers: ShardBuffer[];
  profile: () => NodeProfile;
  /** Ends the run of a job that is no longer this node's. */
  revoke: (buffer: ShardBuffer, jobId: string, reason: Error) => void;
}

export interface StorageMode {
  /** Other processes can reach the storage, and it outlives the node. */
  shared: boolean;
  /** Where to write, and what, to renew the node's lease while its event loop is blocked. */
  renewals: (linkManager: LinkManager) => Renewal[];
  /** Where to listen for those who hold a lease of the node's but cannot be dialled. */
  leaseStatusHost?: string;
  linkHooks?: LinkHooks;
  /** Offered each job of `ctx.enqueue` first. Resolves with undefined to have the node store the job itself. */
  enqueueElsewhere?: (job: NewJob, fromId: string) => Promise<Receipt | undefined>;
  /** Throws if one of these children could never run. */
  checkSpawns?: (children: NewJob[]) => void;
  /** The best priority among the jobs that distributors keep back until this node has a free slot. */
  backlogPriority?: () => number;
  /** The pauses, throttles and overrides to tell a distributor of. */
  controls?: () => SharedControl[];
  /** The node is stopping, and has left its storage and its distributors in good order. */
  onLeft?: () => void;
}

/** What a mode may use of a link to a distributor. */
export interface LinkAccess {
  readonly session: Session;
  readonly calls: Rpc;
}

/** How a mode follows what happens on the node's links, and adds messages of its own. */
export interface LinkHooks {
  /** A link has opened. Nothing has been sent on it yet. */
  opened(link: LinkAccess): void;
  ended(link: LinkAccess, reason: string): void;
  /** The batch to store for a distributor's jobs. */
  batchOf(link: LinkAccess, message: Extract<Message, { type: 'jobs' }>): Batch;
  /** A message that the link itself has no use for. */
  received(link: LinkAccess, message: Message): void;
  /** An exchange's notices have been sent to the distributors in `reachableIds`. The links are about to be flushed. */
  published(notices: Notice[], reachableIds: string[]): void;
  /** About four times a second. */
  tick(): void;
  /** The node has asked its distributors for no more jobs. */
  startedLeaving(): void;
  /** The node has made its last exchange, and new links may still open. It must resolve within `maxWait`. */
  prepareGoodbye(maxWait: number): Promise<void>;
  /** No new link will open. One more `published` follows, and then the goodbyes. */
  beforeGoodbye(): void;
}

export async function openSharedStorage(config: Config, log: Logger, signal: AbortSignal): Promise<NodeStorage> {
  const connection = await openStorage(config, log, signal);
  return {
    connection,
    createMode: ({ id }) => ({
      shared: true,
      renewals: () => connection.shards.flatMap((shard) => shard.renewal?.(id) ?? []),
    }),
  };
}
