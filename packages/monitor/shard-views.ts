// Each call of a monitor starts by looking at every shard that it can reach. These are those looks, and their totals.
import { JOB_STATES, type JobState, shardOf } from '../core/index.ts';
import type { Overview, Source, Store } from '../storage/index.ts';
import type { Counts } from './types.ts';

/** One shard of one storage: the way to read and command it, and its figures a moment ago. */
export interface ShardView {
  /** Names the shard in a cursor, so it stays the same from one call to the next. */
  key: string;
  store: Store;
  source: Source;
  overview: Overview;
}

/** Reads the overview of every shard. The views are sorted by key. */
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

/** Where a job with this id would be: one shard of each storage. */
export function shardsHolding(shards: ShardView[], id: string): ShardView[] {
  return shards.filter(({ store, source }) => store.sources[shardOf(id, store.sources.length)] === source);
}

/** The present, by the storage whose clock is furthest ahead. */
export function latestTime(shards: ShardView[]): number {
  return Math.max(...shards.map(({ overview }) => overview.now));
}

export function noCounts(): Counts {
  return Object.fromEntries(JOB_STATES.map((state) => [state, 0])) as Record<JobState, number>;
}

/** Totals over all shards, by job name or queue. With no `field`, the one total has the key `''`. */
export function countsBy(shards: ShardView[], field: 'name' | 'queue' | undefined): Map<string, Counts> {
  const totals = new Map<string, Counts>();
  for (const row of shards.flatMap(({ overview }) => overview.counts)) {
    const key = field ? row[field] : '';
    if (!totals.has(key)) totals.set(key, noCounts());
    totals.get(key)![row.state] += row.count;
  }
  return new Map([...totals].toSorted(([a], [b]) => (a < b ? -1 : 1)));
}

/** An app's backlog hears only of pauses made through that app, so it is believed only if there is no other storage. */
export function pausedQueues(shards: ShardView[]): Set<string> {
  const stored = shards.filter(({ store }) => !store.held);
  return new Set((stored.length > 0 ? stored : shards).flatMap(({ overview }) => overview.pausedQueues));
}

/**
 * Each live node once. Every shard has a record of it, with the same figures at slightly different times. A dead node's
 * record stays until another node removes it, so records whose leases have lapsed are left out.
 */
export function liveNodes(shards: ShardView[]): Overview['nodes'] {
  const all = shards
    .flatMap(({ overview: { nodes, now } }) => nodes.filter(({ profile, seenAt }) => now - seenAt <= profile.lease))
    .toSorted((a, b) => a.seenAt - b.seenAt);
  return [...new Map(all.map((node) => [node.profile.id, node])).values()];
}
