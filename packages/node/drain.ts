// `node.drained()`: waits until a node runs no job, and neither storage nor any distributor has one ready for it.
import { setTimeout as sleep } from 'node:timers/promises';
import { type JobSpec, within } from '../core/index.ts';
import { type Connection, Controls, type Shard } from '../storage/index.ts';
import type { DefinitionSet } from './definitions/definition-set.ts';
import type { NodeParts } from './parts.ts';

/** The longest wait for distributors to send what they have. */
const SETTLE_TIMEOUT = 2000;
/** How often to look again while a limit keeps jobs back. */
const POLL_INTERVAL = 100;
const SCAN_PAGE = 500;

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

/** Whether any job for this node is ready, and kept back only by a limit or a throttle. */
async function hasJobsBehindLimits({ shards }: Connection, node: DrainingNode): Promise<boolean> {
  return (await Promise.all(shards.map((shard) => shardHasJobsBehindLimits(shard, node)))).includes(true);
}

async function shardHasJobsBehindLimits(shard: Shard, { definitions, queues }: DrainingNode): Promise<boolean> {
  const { counts, pausedQueues, controls: inForce = [], now } = await shard.overview();
  const controls = new Controls(inForce);
  for (const { state, name, queue } of counts) {
    const definition = definitions.get(name);
    if (state !== 'ready' || !definition || pausedQueues.includes(queue) || queues?.includes(queue) === false) continue;
    const { limits } = definition;
    const isBehindLimit = (job: Pick<JobSpec, 'name' | 'group'>): boolean => {
      const hold = controls.holdOn(job, limits, now);
      return hold ? hold.kind === 'throttle' : controls.limitsOf(job, limits) !== undefined;
    };
    // Counts do not tell groups apart, so the jobs are read if a control does.
    const dependsOnGroup = inForce.some(({ kind, group }) => kind === 'throttle' || group !== undefined);
    if (dependsOnGroup ? await someReadyJob(shard, name, queue, isBehindLimit) : isBehindLimit({ name })) return true;
  }
  return false;
}

async function someReadyJob(
  shard: Shard,
  name: string,
  queue: string,
  test: (spec: JobSpec) => boolean,
): Promise<boolean> {
  let cursor: string | undefined;
  do {
    const page = await shard.scan({ state: 'ready', name, queue, cursor, limit: SCAN_PAGE });
    if (page.jobs.some(({ spec }) => test(spec))) return true;
    cursor = page.cursor;
  } while (cursor !== undefined);
  return false;
}
