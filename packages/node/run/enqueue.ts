// The jobs that a running job makes.
import {
  Abilities,
  type BatchReceipt,
  checkShardable,
  decodeError,
  JobReactorError,
  type NewJob,
  type NodeProfile,
  shardOf,
  show,
  withVerdict,
} from '../../core/index.ts';

import type { ReplicatedShard } from '../../storage/index.ts';
import type { Links } from '../links/links.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { Receipt } from '../types.ts';

/** A memory node keeps a job's children, so one that it may not run would wait for ever, and its parent with it. */
export function checkRunnableHere(profile: NodeProfile, children: NewJob[]): void {
  const abilities = new Abilities(profile);
  const spec = children.find((child) => !abilities.mayRun(child.spec))?.spec;
  if (!spec) return;
  const why = abilities.defines(spec.name) ? 'its node, queue or priority rules that out' : 'it is not defined there';
  const message = `the child ${show(spec.name)} cannot run on ${show(profile.name)}: ${why}. On memory storage a child stays on its parent's node; use ctx.enqueue, or Redis`;
  throw withVerdict(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}

/** Stores a job of `ctx.enqueue`. A memory node has a distributor route it, if it can reach one. */
export async function storeEnqueued(
  job: NewJob,
  fromId: string,
  { memory, links, buffers }: { memory: ReplicatedShard | undefined; links: Links; buffers: ShardBuffer[] },
): Promise<Receipt> {
  const keeper = memory?.distributorOf(fromId);
  const routed = memory && (await links.enqueue(job, keeper));
  if (routed) return routed;
  // The distributor may have routed it here and gone before it answered. Storage looks for a twin only of an own id.
  if (!job.spec.ownId && memory?.shard.stateOf(job.id)) return { id: job.id, duplicate: false, held: false };
  checkShardable(job, buffers.length);
  const { refused, duplicates } = await new Promise<BatchReceipt>((resolve) =>
    buffers[shardOf(job.id, buffers.length)]!.add({ jobs: [job] }, resolve),
  );
  if (refused !== undefined) throw decodeError(refused);
  return { id: duplicates?.[0]?.[1] ?? job.id, duplicate: duplicates !== undefined, held: false };
}
