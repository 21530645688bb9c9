import { JOB_STATES, type JobState, shardOf } from '../core/index.ts';
import type { Overview, Source, Store } from '../storage/index.ts';
import type { Counts } from './types.ts';

/** One shard of one storage, and its figures a moment ago. */
export interface Place {
  /** The same from one call to the next. */
  key: string;
  store: Store;
  source: Source;
  overview: Overview;
}

/** Sorted by key. */
export async function survey(stores: Store[]): Promise<Place[]> {
  const places = await Promise.all(
    stores.flatMap((store) =>
      store.sources.map(async (source, shard) => ({
        key: `${store.identity}/${shard}`,
        store,
        source,
        overview: await source.overview(),
      })),
    ),
  );
  return places.toSorted((a, b) => (a.key < b.key ? -1 : 1));
}

/** Where a job with this id would be: one place in each storage. */
export function homesOf(places: Place[], id: string): Place[] {
  return places.filter(({ store, source }) => store.sources[shardOf(id, store.sources.length)] === source);
}

export function noCounts(): Counts {
  return Object.fromEntries(JOB_STATES.map((state) => [state, 0])) as Record<JobState, number>;
}

export function countsBy(places: Place[], field: 'name' | 'queue' | undefined): Map<string, Counts> {
  const totals = new Map<string, Counts>();
  for (const row of places.flatMap(({ overview }) => overview.counts)) {
    const key = field ? row[field] : '';
    if (!totals.has(key)) totals.set(key, noCounts());
    totals.get(key)![row.state] += row.count;
  }
  return new Map([...totals].toSorted(([a], [b]) => (a < b ? -1 : 1)));
}

/** An app's backlog hears of a pause only through that app, so it counts only while there is nothing else. */
export function pausedQueues(places: Place[]): Set<string> {
  const stored = places.filter(({ store }) => !store.held);
  return new Set((stored.length > 0 ? stored : places).flatMap(({ overview }) => overview.pausedQueues));
}

/**
 * Each live node once. Every shard has a record of it, with the same figures at slightly different times. Only
 * survivors remove a dead node's record, so the last nodes to die are known by their lapsed leases.
 */
export function nodesOf(places: Place[]): Overview['nodes'] {
  const all = places
    .flatMap(({ overview: { nodes, now } }) => nodes.filter(({ profile, seenAt }) => now - seenAt <= profile.lease))
    .toSorted((a, b) => a.seenAt - b.seenAt);
  return [...new Map(all.map((node) => [node.profile.id, node])).values()];
}
