// Stores the job of a `ctx.enqueue`, by putting it in the node's own next exchange.
import { type BatchReceipt, checkShardable, decodeError, type NewJob, shardOf } from '../../core/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { StorageMode } from '../storage-mode.ts';
import type { Receipt } from '../types.ts';

/** `fromId` is the job that enqueues it. */
export async function storeEnqueued(
  job: NewJob,
  fromId: string,
  mode: StorageMode,
  buffers: ShardBuffer[],
): Promise<Receipt> {
  const storedElsewhere = mode.enqueueElsewhere && (await mode.enqueueElsewhere(job, fromId));
  if (storedElsewhere) return storedElsewhere;

  checkShardable(job, buffers.length);
  const buffer = buffers[shardOf(job.id, buffers.length)]!;
  const { refused, duplicates } = await new Promise<BatchReceipt>((resolve) =>
    buffer.addBatch({ jobs: [job] }, resolve),
  );
  if (refused !== undefined) throw decodeError(refused);
  const [, twinId] = duplicates?.[0] ?? [];
  return { id: twinId ?? job.id, duplicate: duplicates !== undefined, held: false };
}
