// Paging through the jobs of several states and places, a bounded amount of work at a time.
import { invalid, type JobState, shardOf } from '../core/index.ts';
import { LABELS, type ScanQuery, type StoredJob } from '../storage/index.ts';
import { matcher } from './filter.ts';
import type { Place } from './places.ts';
import type { JobFilter } from './types.ts';

export const CHUNK = 500;
/** A page ends once it has looked at this many jobs, however few of them matched. */
const MAX_SCANNED = 5000;
const MAX_PAGE_BYTES = 16 * 2 ** 20;

export interface Found {
  job: StoredJob;
  place: Place;
}

export interface PageQuery {
  filter: JobFilter;
  /** In this order. */
  states: readonly JobState[];
  /** Only jobs with this label, in whatever order. */
  label?: string;
  cursor?: string;
  limit: number;
}

/** Which of the passes, which place, the storage's own cursor, and the last job returned from the chunk at that. */
type Position = [pass: number, place: string, cursor: string | null, after: string | null];

const encodeCursor = (position: Position): string => Buffer.from(JSON.stringify(position)).toString('base64url');

function decodeCursor(cursor: string): Position {
  try {
    const [pass, place, ...rest] = JSON.parse(Buffer.from(cursor, 'base64url').toString()) as Position;
    const isText = (part: unknown): boolean => part === null || typeof part === 'string';
    if (Number.isInteger(pass) && typeof place === 'string' && rest.length === 2 && rest.every(isText))
      return [pass, place, ...rest];
  } catch {}
  throw invalid('cursor', 'it is not one that an earlier page returned');
}

export async function findById(places: Place[], id: string): Promise<Found[]> {
  const homes = places.filter(({ store, source }) => store.sources[shardOf(id, store.sources.length)] === source);
  const found = await Promise.all(homes.map(async (place) => ({ place, job: (await place.source.load([id]))[0] })));
  return found.filter((each): each is Found => each.job !== undefined);
}

/** Each state in each place that had such jobs a moment ago, from the position on. */
function* stops(
  places: Place[],
  query: PageQuery,
  [firstPass, firstPlace]: Position,
): Generator<[number, Place, ScanQuery]> {
  const { name, queue, tag } = query.filter;
  const label = query.label ?? (tag === undefined ? undefined : LABELS.tag(tag));
  const passes = label === undefined ? query.states.map((state) => ({ state })) : [{ label }];
  for (const [pass, which] of passes.entries()) {
    for (const place of pass < firstPass ? [] : places) {
      if (pass === firstPass && place.key < firstPlace) continue;
      const has = place.overview.counts.some(
        (row) =>
          ('label' in which || row.state === which.state) &&
          (name ?? row.name) === row.name &&
          (queue ?? row.queue) === row.queue,
      );
      if (has) yield [pass, place, { ...which, name, queue, limit: CHUNK }];
    }
  }
}

export async function readPage(
  places: Place[],
  query: PageQuery,
): Promise<{ found: Found[]; cursor?: string; scanned: number }> {
  const { filter, states, limit } = query;
  const start: Position = query.cursor === undefined ? [0, '', null, null] : decodeCursor(query.cursor);
  const fits = matcher(filter);
  const matches = (job: StoredJob): boolean => states.includes(job.status.state) && fits(job);
  // A whole id is found at once, however many jobs there are.
  const found =
    filter.search && query.cursor === undefined
      ? (await findById(places, filter.search)).filter(({ job }) => matches(job))
      : [];
  const sifts = !!filter.search || filter.node !== undefined;
  let scanned = 0;
  let bytes = 0;

  for (const [pass, place, scan] of stops(places, query, start)) {
    let [, , cursor, after] = pass === start[0] && place.key === start[1] ? start : [0, '', null, null];
    do {
      if (found.length >= limit || scanned >= MAX_SCANNED || bytes >= MAX_PAGE_BYTES)
        return { found, scanned, cursor: encodeCursor([pass, place.key, cursor, after]) };
      const exact = !sifts && after === null && scanned < limit;
      const chunk = await place.source.scan({
        ...scan,
        cursor: cursor ?? undefined,
        limit: exact ? Math.min(limit - found.length, CHUNK) : CHUNK,
      });
      scanned += Math.max(chunk.scanned, 1);
      for (const job of chunk.jobs.slice(chunk.jobs.findIndex(({ id }) => id === after) + 1)) {
        bytes += job.args.length;
        if (job.id === filter.search || !matches(job)) continue;
        if (found.length >= limit)
          return { found, scanned, cursor: encodeCursor([pass, place.key, cursor, found.at(-1)!.job.id]) };
        found.push({ job, place });
      }
      [cursor, after] = [chunk.cursor ?? null, null];
    } while (cursor !== null);
  }
  return { found, scanned };
}
