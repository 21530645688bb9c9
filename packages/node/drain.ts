import type { Connection } from '../storage/index.ts';
import { registry } from './definitions/registry.ts';

/** Whether any job for this node is ready, and kept back only by a limit. A drain waits for those. */
export async function hasJobsBehindLimits(connection: Connection, queues: string[] | undefined): Promise<boolean> {
  const overviews = await Promise.all(connection.shards.map((shard) => shard.overview()));
  return overviews.some(({ counts, pausedQueues }) =>
    counts.some(
      ({ state, name, queue }) =>
        state === 'ready' &&
        registry.jobs.get(name)?.limits &&
        !pausedQueues.includes(queue) &&
        (queues?.includes(queue) ?? true),
    ),
  );
}
