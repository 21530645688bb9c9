import { JOB_STATES, type JobState, shardOf } from '../core/index.ts';
import type { Overview, Source, Store } from '../storage/index.ts';
import type { Counts } from './types.ts';

/** One shard of one storage, and its figures a moment ago. */
export interface ShardView {
  /** The same from one call to the next. */
  key: string;
  store: Store;
  source: Source;
  overview: Overview;
}

/** Sorted by key. */
export async function viewShards(stores: Store[]): Promise<ShardView[]> {
  const shards = await Promise.all(
    stores.flatMap((store) =>
      store.sources.map(async (source, index) => ({
        key: `${store.identity}/${index}`,
        store,
        source,
        overview: await source.overview(),
      })),
    ),
  );
  return shards.toSorted((a, b) => (a.key < b.key ? -1 : 1));
}

/** Where a job with this id would be: one shard in each storage. */
export function shardsHolding(shards: ShardView[], id: string): ShardView[] {
  return shards.filter(({ store, source }) => store.sources[shardOf(id, store.sources.length)] === source);
}

export function noCounts(): Counts {
  return Object.fromEntries(JOB_STATES.map((state) => [state, 0])) as Record<JobState, number>;
}

export function countsBy(shards: ShardView[], field: 'name' | 'queue' | undefined): Map<string, Counts> {
  const totals = new Map<string, Counts>();
  for (const row of shards.flatMap(({ overview }) => overview.counts)) {
    const key = field ? row[field] : '';
    if (!totals.has(key)) totals.set(key, noCounts());
    totals.get(key)![row.state] += row.count;
  }
  return new Map([...totals].toSorted(([a], [b]) => (a < b ? -1 : 1)));
}

/** An app's backlog hears of a pause only through that app, so it counts only while there is nothing else. */
export function pausedQueues(shards: ShardView[]): Set<string> {
  const stored = shards.filter(({ store }) => !store.held);
  return new Set((stored.length > 0 ? stored : shards).flatMap(({ overview }) => overview.pausedQueues));
}

/**
 * Each live node once. Every shard has a record of it, with the same figures at slightly different times. Only
 * survivors remove a dead node's record, so the last nodes to die are known by their lapsed leases.
 */
export function nodesOf(shards: ShardView[]): Overview['nodes'] {
  const all = shards
    .flatMap(({ overview: { nodes, now } }) => nodes.filter(({ profile, seenAt }) => now - seenAt <= profile.lease))
    .toSorted((a, b) => a.seenAt - b.seenAt);
  return [...new Map(all.map((node) => [node.profile.id, node])).values()];
}
