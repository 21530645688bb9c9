import type { ScanQuery, StoredJob } from '../storage/index.ts';
import type { ShardView } from './shard-views.ts';

/** The storage's own cursor, and the last job taken from the chunk at that. Null once there are no more. */
export type ScanPosition = [cursor: string | null, after: string | null] | null;

/** Reads one scan of one shard, a chunk at a time, and can say where it has got to. */
export class ScanReader {
  readonly shard: ShardView;
  /** It has read a chunk. */
  begun = false;
  readonly #scan: ScanQuery;
  #mark: ScanPosition;
  #next: string | undefined;
  /** The rest of the chunk, last first. */
  #jobs: StoredJob[] = [];

  constructor(shard: ShardView, scan: ScanQuery, mark: ScanPosition = [null, null]) {
    this.shard = shard;
    this.#scan = scan;
    this.#mark = mark;
  }

  get mark(): ScanPosition {
    return this.#mark;
  }

  get head(): StoredJob | undefined {
    return this.#jobs.at(-1);
  }

  /** Resolves with how many jobs storage looked at. Within a chunk it reads the whole, to find its shard again. */
  async fill(wanted: number): Promise<number> {
    const [cursor, after] = this.#mark!;
    const limit = after === null ? Math.min(wanted, this.#scan.limit) : this.#scan.limit;
    const chunk = await this.shard.source.scan({ ...this.#scan, cursor: cursor ?? undefined, limit });
    this.begun = true;
    this.#next = chunk.cursor;
    this.#jobs = chunk.jobs.slice(chunk.jobs.findIndex(({ id }) => id === after) + 1).toReversed();
    if (!this.head) this.#passChunk();
    return Math.max(chunk.scanned, chunk.cursor === undefined ? 0 : 1);
  }

  take(): StoredJob {
    const job = this.#jobs.pop()!;
    if (this.head) this.#mark = [this.#mark![0], job.id];
    else this.#passChunk();
    return job;
  }

  #passChunk(): void {
    this.#mark = this.#next === undefined ? null : [this.#next, null];
  }
}
