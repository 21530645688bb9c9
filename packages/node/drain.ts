// `node.drained()`: waits until a node runs no job, and neither storage nor any distributor has one ready for it.
import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '../core/index.ts';
import type { Connection } from '../storage/index.ts';
import type { DefinitionSet } from './definitions/definition-set.ts';
import type { NodeParts } from './parts.ts';

/** The longest wait for distributors to send what they have. */
const SETTLE_TIMEOUT = 2000;
/** How often to look again while a limit keeps jobs back. */
const POLL_INTERVAL = 100;

interface DrainingNode {
  definitions: DefinitionSet;
  queues: string[] | undefined;
  isStopping: () => boolean;
  stopped: Promise<unknown>;
}

/** It also resolves if the node stops. */
export async function waitUntilDrained(parts: NodeParts, node: DrainingNode): Promise<void> {
  const { isStopping, stopped } = node;
  const { runner, exchanger, links, connection } = parts;
  const isIdle = (): boolean => isStopping() || (runner.running === 0 && exchanger.idle);
  while (!isStopping()) {
    await Promise.race([exchanger.until(isIdle), stopped]);
    // Being idle again is not enough: a distributor whose jobs filled the slots may have more, though those have ended.
    const { totalAdmitted } = runner;
    const hasStayedIdle = (): boolean => isIdle() && runner.totalAdmitted === totalAdmitted;
    await within(SETTLE_TIMEOUT, links.settle());
    await parts.failures.untilIdle();
    if (!hasStayedIdle()) continue;
    const mayHaveMore = await hasJobsBehindLimits(connection, node).catch(() => true);
    if (!mayHaveMore && hasStayedIdle()) return;
    await sleep(POLL_INTERVAL);
  }
}

/** Whether any job for this node is ready, and kept back only by its concurrency or rate limit. */
async function hasJobsBehindLimits(connection: Connection, { definitions, queues }: DrainingNode): Promise<boolean> {
  const overviews = await Promise.all(connection.shards.map((shard) => shard.overview()));
  return overviews.some(({ counts, pausedQueues }) =>
    counts.some(
      ({ state, name, queue }) =>
        state === 'ready' &&
        definitions.get(name)?.limits &&
        !pausedQueues.includes(queue) &&
        (queues?.includes(queue) ?? true),
    ),
  );
}
