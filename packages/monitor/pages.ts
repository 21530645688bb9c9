// Paging through the jobs of several states and shards, a bounded amount of work at a time.
import { invalid, isFinal, isRecord, type JobState } from '../core/index.ts';
import { LABELS, type StoredJob } from '../storage/index.ts';
import { matcher } from './filter.ts';
import { shardsHolding, type ShardView, viewShards } from './shard-views.ts';
import { type ScanPosition, ScanReader } from './scan-reader.ts';
import type { JobFilter } from './types.ts';

export const CHUNK = 500;
/** A page ends once it has looked at this many jobs, however few of them matched. */
const MAX_SCANNED = 5000;
const MAX_PAGE_BYTES = 16 * 2 ** 20;

export interface LocatedJob {
  job: StoredJob;
  shard: ShardView;
}

export interface PageQuery {
  filter: JobFilter;
  /** In this order. */
  states: readonly JobState[];
  /** Only jobs with this label, in whatever order. */
  label?: string;
  cursor?: string;
  limit: number;
  /** Finished jobs come in the order that they ended, over all shards. */
  newestFirst?: boolean;
  /** Counts afresh after each state, since a job may have moved on to one that was empty when the page began. */
  thorough?: boolean;
}

export interface Page {
  found: LocatedJob[];
  cursor?: string;
  scanned: number;
}

/** One state, or one label, in every shard. */
type Pass = { state: JobState } | { label: string };
/** Which of the passes, and how far it has got in each shard that it has begun. */
type Position = [pass: number, marks: Record<string, ScanPosition>];

const encodeCursor = (position: Position): string => Buffer.from(JSON.stringify(position)).toString('base64url');
const isText = (part: unknown): boolean => part === null || typeof part === 'string';
const isMark = (mark: unknown): boolean =>
  mark === null || (Array.isArray(mark) && mark.length === 2 && mark.every(isText));

export const badCursor = (): Error => invalid('cursor', 'it is not one that an earlier call returned');

function decodeCursor(cursor: string): Position {
  try {
    const [pass, marks] = JSON.parse(Buffer.from(cursor, 'base64url').toString()) as Position;
    if (Number.isInteger(pass) && isRecord(marks) && Object.values(marks).every(isMark)) return [pass, marks];
  } catch {}
  throw badCursor();
}

export async function findById(shards: ShardView[], id: string): Promise<LocatedJob[]> {
  const found = await Promise.all(
    shardsHolding(shards, id).map(async (shard) => ({ shard, job: (await shard.source.load([id]))[0] })),
  );
  return found.filter((each): each is LocatedJob => each.job !== undefined);
}

function passesOf({ filter: { tag }, label, states }: PageQuery): Pass[] {
  label ??= tag === undefined ? undefined : LABELS.tag(tag);
  return label === undefined ? states.map((state) => ({ state })) : [{ label }];
}

function mayHave({ overview }: ShardView, pass: Pass, { filter: { name, queue } }: PageQuery): boolean {
  return overview.counts.some(
    (row) =>
      ('label' in pass || row.state === pass.state) &&
      (name ?? row.name) === row.name &&
      (queue ?? row.queue) === row.queue,
  );
}

function latest(a: ScanReader, b: ScanReader): ScanReader {
  return (b.head!.status.finishedAt ?? 0) > (a.head!.status.finishedAt ?? 0) ? b : a;
}

export async function readPage(shards: ShardView[], query: PageQuery): Promise<Page> {
  const { filter, states, limit } = query;
  const { name, queue, search } = filter;
  const [firstPass, firstMarks]: Position = query.cursor === undefined ? [0, {}] : decodeCursor(query.cursor);
  const fits = matcher(filter);
  const matches = (job: StoredJob): boolean => states.includes(job.status.state) && fits(job);
  // A whole id is found at once, however many jobs there are.
  const found =
    search && query.cursor === undefined ? (await findById(shards, search)).filter(({ job }) => matches(job)) : [];
  const sifts = !!search || filter.node !== undefined;
  let scanned = 0;
  let bytes = 0;

  for (const [index, pass] of passesOf(query).entries()) {
    if (index < firstPass) continue;
    const marks = index === firstPass ? firstMarks : {};
    const readers = shards
      .filter((shard) => mayHave(shard, pass, query))
      .map((shard) => new ScanReader(shard, { ...pass, name, queue, limit: CHUNK }, marks[shard.key]));
    const merges = query.newestFirst && 'state' in pass && isFinal(pass.state);
    const stop = (): Page => {
      for (const { begun, shard, mark } of readers) if (begun) marks[shard.key] = mark;
      return { found, scanned, cursor: encodeCursor([index, marks]) };
    };

    for (let open = readers; (open = open.filter(({ mark }) => mark)).length > 0;) {
      const current = merges ? open : open.slice(0, 1);
      const empty = current.filter(({ head }) => !head);
      if (empty.length > 0) {
        if (found.length >= limit || scanned >= MAX_SCANNED || bytes >= MAX_PAGE_BYTES) return stop();
        const wanted = sifts || scanned >= limit ? CHUNK : limit - found.length;
        for (const count of await Promise.all(empty.map((reader) => reader.fill(wanted)))) scanned += count;
        continue;
      }
      const reader = current.reduce(latest);
      const wanted = reader.head!.id !== search && matches(reader.head!);
      if (wanted && found.length >= limit) return stop();
      const job = reader.take();
      bytes += job.args.length;
      if (wanted) found.push({ job, shard: reader.shard });
    }
    if (query.thorough && readers.length > 0) shards = await viewShards([...new Set(shards.map(({ store }) => store))]);
  }
  return { found, scanned };
}
