// Paging through the jobs of several states and shards, a bounded amount of work at a time.
//
// A query is a list of **scans**, one for each state or a single one for a label. They are read in order, each across
// all shards.
import { isFinal, type JobState } from '../core/index.ts';
import { LABELS, type StoredJob } from '../storage/index.ts';
import { decodePageCursor, encodePageCursor, type ScanPosition } from './cursor.ts';
import { matcher } from './filter.ts';
import { ScanReader } from './scan-reader.ts';
import { shardsHolding, type ShardView, viewShards } from './shard-views.ts';
import type { JobFilter } from './types.ts';

/** The most jobs that are asked of storage at once. */
export const CHUNK_SIZE = 500;
/** A page ends once it has looked at this many jobs, however few of them matched. */
const MAX_SCANNED = 5000;
const MAX_PAGE_BYTES = 16 * 2 ** 20;

export interface LocatedJob {
  job: StoredJob;
  shard: ShardView;
}

export interface PageQuery {
  filter: JobFilter;
  /** Jobs come state by state, in this order. */
  states: readonly JobState[];
  /** Only jobs with this label. They then come in no particular order. */
  label?: string;
  cursor?: string;
  limit: number;
  /** Finished jobs come latest first over all shards, and not shard by shard. */
  newestFirst?: boolean;
  /** Reads the counts again after each state, since a job may have moved on to one that was empty at the start. */
  recount?: boolean;
}

interface Page {
  found: LocatedJob[];
  /** Absent on the last page. */
  cursor?: string;
  scanned: number;
}

type Scan = { state: JobState } | { label: string };

/** An id may be in several storages at once, such as those of two memory nodes. */
export async function findById(shards: ShardView[], id: string): Promise<LocatedJob[]> {
  const lookups = shardsHolding(shards, id).map(async (shard) => {
    const [job] = await shard.source.load([id]);
    return job ? [{ job, shard }] : [];
  });
  return (await Promise.all(lookups)).flat();
}

function scansOf({ filter: { tag }, label, states }: PageQuery): Scan[] {
  if (label !== undefined) return [{ label }];
  if (tag !== undefined) return [{ label: LABELS.tag([tag].flat()[0]!) }];
  return states.map((state) => ({ state }));
}

/** False if the shard's counts show that the scan would find nothing there. */
function mayHave({ overview }: ShardView, scan: Scan, { name, queue }: JobFilter): boolean {
  return overview.counts.some(
    (row) =>
      ('label' in scan || row.state === scan.state) &&
      (name === undefined || row.name === name) &&
      (queue === undefined || row.queue === queue),
  );
}

function withLaterHead(a: ScanReader, b: ScanReader): ScanReader {
  return (b.head!.status.finishedAt ?? 0) > (a.head!.status.finishedAt ?? 0) ? b : a;
}

/** Gathers the jobs of one page, and knows when it is full. */
class PageBuilder {
  readonly found: LocatedJob[] = [];
  readonly #query: PageQuery;
  readonly #matchesFilter: (job: StoredJob) => boolean;
  #scanned = 0;
  #bytes = 0;

  constructor(query: PageQuery) {
    this.#query = query;
    this.#matchesFilter = matcher(query.filter);
  }

  get scanned(): number {
    return this.#scanned;
  }

  async addById(shards: ShardView[], id: string): Promise<void> {
    const located = await findById(shards, id);
    this.found.push(...located.filter(({ job }) => this.#matches(job)));
  }

  /** Takes jobs until the readers are done or the page is full. With `merge`, the latest of all their heads is next. */
  async addFrom(readers: ScanReader[], merge: boolean): Promise<'done' | 'full'> {
    const { filter, limit } = this.#query;
    for (;;) {
      const unfinished = readers.filter(({ position }) => position !== 'done');
      if (unfinished.length === 0) return 'done';
      const current = merge ? unfinished : unfinished.slice(0, 1);
      const empty = current.filter(({ head }) => !head);
      if (empty.length > 0) {
        if (this.found.length >= limit || this.#scanned >= MAX_SCANNED || this.#bytes >= MAX_PAGE_BYTES) return 'full';
        await this.#fill(empty);
        continue;
      }
      const reader = current.reduce(withLaterHead);
      // A job whose id is the whole search text has been added by `addById`.
      const isWanted = reader.head!.id !== filter.search && this.#matches(reader.head!);
      if (isWanted && this.found.length >= limit) return 'full';
      const job = reader.take();
      this.#bytes += job.args.length;
      if (isWanted) this.found.push({ job, shard: reader.shard });
    }
  }

  async #fill(readers: ScanReader[]): Promise<void> {
    const { filter, limit } = this.#query;
    // Storage does not filter by text or node. Where many jobs will be dropped here, or have been, read whole chunks.
    const expectsMisses = !!filter.search || filter.node !== undefined || this.#scanned >= limit;
    const wanted = expectsMisses ? CHUNK_SIZE : limit - this.found.length;
    const counts = await Promise.all(readers.map((reader) => reader.fill(wanted)));
    for (const count of counts) this.#scanned += count;
  }

  #matches(job: StoredJob): boolean {
    return this.#query.states.includes(job.status.state) && this.#matchesFilter(job);
  }
}

export async function readPage(initialShards: ShardView[], query: PageQuery): Promise<Page> {
  const { filter, cursor } = query;
  const { name, queue, search } = filter;
  const start = cursor === undefined ? undefined : decodePageCursor(cursor);
  const page = new PageBuilder(query);
  let shards = initialShards;
  // A search for a whole id is answered on the first page, however many jobs there are.
  if (search && !start) await page.addById(shards, search);

  for (const [scanIndex, scan] of scansOf(query).entries()) {
    if (start && scanIndex < start.scanIndex) continue;
    const positions = scanIndex === start?.scanIndex ? start.shards : new Map<string, ScanPosition>();
    const readers = shards
      .filter((shard) => mayHave(shard, scan, filter))
      .map((shard) => new ScanReader(shard, { ...scan, name, queue, limit: CHUNK_SIZE }, positions.get(shard.key)));
    const merge = !!query.newestFirst && 'state' in scan && isFinal(scan.state);

    if ((await page.addFrom(readers, merge)) === 'full') {
      for (const { shard, position } of readers) if (position) positions.set(shard.key, position);
      return { found: page.found, scanned: page.scanned, cursor: encodePageCursor({ scanIndex, shards: positions }) };
    }
    if (query.recount && readers.length > 0) shards = await viewShards([...new Set(shards.map(({ store }) => store))]);
  }
  return { found: page.found, scanned: page.scanned };
}
