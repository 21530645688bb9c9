import type { ScanQuery, StoredJob } from '../storage/index.ts';
import type { ScanPosition } from './cursor.ts';
import type { ShardView } from './shard-views.ts';

/** Hands out the jobs of one scan of one shard, which it reads a chunk at a time. A page has one for each shard. */
export class ScanReader {
  readonly shard: ShardView;
  readonly #query: ScanQuery;
  #position: ScanPosition | undefined;
  #nextChunkCursor: string | undefined;
  /** The rest of the chunk, last first. */
  #buffered: StoredJob[] = [];

  /** `position` is where an earlier page stopped. */
  constructor(shard: ShardView, query: ScanQuery, position: ScanPosition | undefined) {
    this.shard = shard;
    this.#query = query;
    this.#position = position;
  }

  /** Where another reader would go on from. Absent until the scan has begun. */
  get position(): ScanPosition | undefined {
    return this.#position;
  }

  /** The job that `take` returns next. Absent if the reader is done, or needs a `fill`. */
  get head(): StoredJob | undefined {
    return this.#buffered.at(-1);
  }

  /** Reads the next chunk, of about `wanted` jobs. Resolves with how many jobs storage looked at. */
  async fill(wanted: number): Promise<number> {
    if (this.#position === 'done') return 0;
    const { cursor, afterId } = this.#position ?? {};
    // If an earlier page stopped within this chunk, all of it is read, to be sure of finding the job that it stopped
    // at.
    const limit = afterId === undefined ? Math.min(wanted, this.#query.limit) : this.#query.limit;
    const chunk = await this.shard.source.scan({ ...this.#query, cursor, limit });
    const alreadyTaken = chunk.jobs.findIndex(({ id }) => id === afterId) + 1;
    this.#buffered = chunk.jobs.slice(alreadyTaken).toReversed();
    this.#nextChunkCursor = chunk.cursor;
    this.#position = { cursor, afterId };
    if (!this.head) this.#moveToNextChunk();
    // An empty chunk that is not the last counts as one, so that a page of them still reaches its bound.
    return Math.max(chunk.scanned, chunk.cursor === undefined ? 0 : 1);
  }

  take(): StoredJob {
    const job = this.#buffered.pop()!;
    if (!this.head) this.#moveToNextChunk();
    else if (this.#position !== 'done') this.#position = { cursor: this.#position?.cursor, afterId: job.id };
    return job;
  }

  #moveToNextChunk(): void {
    this.#position = this.#nextChunkCursor === undefined ? 'done' : { cursor: this.#nextChunkCursor };
  }
}
