import { JobReactorError, type JobSpec, type Limits, type NodeProfile, type StepRecord } from '../../core/index.ts';
import type { Control, Notice, Overview, Resolution, ScanQuery, ShardReader, StoredJob, Tally } from '../contract.ts';
import type { RedisClient } from './connection/client.ts';
import { keysOf } from './layout.ts';
import type { Migration } from './migration.ts';
import { pairs, parseCounts, parseNotice, parseStored, type Text } from './codec/records.ts';
import { downloadArgs } from './uploads.ts';

/** How long a read waits for a Redis that is away. */
const PATIENCE = 3000;
/** Jobs that one script loads. */
const CHUNK = 500;

type Scanned = [ids: string[], cursor: Text, scanned: number];
type Loaded = [records: Text[], statuses: Text[], running: Text[], delayed: Text[]];
type OverviewTexts = [
  now: number,
  meta: Text,
  counts: string[],
  running: string[],
  oldest: Text,
  nodes: Array<[string, string]>,
  controls: string[],
];

/** The read side of one shard, over `read.lua`. */
export class RedisReader implements ShardReader {
  protected readonly client: RedisClient;
  /** What the shard's keys start with. */
  protected readonly prefix: string;
  protected readonly keys: string[];
  readonly #migration: Migration | undefined;

  constructor(client: RedisClient, prefix: string, migration: Migration | undefined) {
    this.client = client;
    this.prefix = prefix;
    this.keys = keysOf(prefix);
    this.#migration = migration;
  }

  async load(ids: string[]): Promise<Array<StoredJob | undefined>> {
    const { client, prefix } = this;
    const jobs = await this.loadRecords(ids, PATIENCE);
    const found = jobs.filter((job) => job !== undefined);
    await downloadArgs(found, { client, prefix, patience: PATIENCE });
    return jobs;
  }

  async has(ids: string[]): Promise<boolean[]> {
    if (this.#migration?.isDone === false) throw new JobReactorError('STORAGE_UNAVAILABLE', this.#migration.status);
    return (await this.#read<number[]>('has', ids)).map(Boolean);
  }

  async scan(query: ScanQuery): Promise<{ jobs: StoredJob[]; cursor?: string; scanned: number }> {
    if (this.#migration?.isDone === false) throw new JobReactorError('STORAGE_UNAVAILABLE', this.#migration.status);
    const isRunning = 'state' in query && query.state === 'running';
    const [ids, cursor, scanned] = await (isRunning ? this.#scanRunning(query) : this.#read<Scanned>('scan', query));
    // A job may have moved on between the two reads.
    const jobs = (await this.load(ids)).filter(
      (job): job is StoredJob => !!job && ('label' in query || job.status.state === query.state),
    );
    return { jobs, cursor: cursor || undefined, scanned };
  }

  async steps(id: string, cursor?: string): Promise<{ steps: StepRecord[]; cursor?: string }> {
    const [next, flat] = await this.#read<[string, string[]]>('steps', { id, cursor });
    return {
      steps: pairs(flat).map(([, text]) => JSON.parse(text) as StepRecord),
      cursor: next === '0' ? undefined : next,
    };
  }

  async needs(ids: string[]): Promise<string[][]> {
    return (await this.#read<Text[]>('needs', ids)).map((text) => (text ? text.split('\n').slice(0, -1) : []));
  }

  async mail(to: string): Promise<Notice[]> {
    return (await this.#read<string[]>('mail', { to })).map(parseNotice);
  }

  async overview(options: { nodesOnly?: boolean } = {}): Promise<Overview> {
    const [now, meta, counts, running, oldest, nodes, controls] = await this.#read<OverviewTexts>('overview', options);
    const { format, paused = {} } = JSON.parse(meta || '{}') as { format?: number; paused?: object };
    return {
      now,
      // Format 1 has counts of its own for running jobs.
      counts: parseCounts(counts, format === 1 ? [] : running),
      pausedQueues: Object.keys(paused),
      controls: controls.map((text) => JSON.parse(text) as Control).filter(({ until = Infinity }) => until > now),
      oldestReadyAt: oldest ? Math.floor(Number(oldest) / 1000) : undefined,
      nodes: nodes.map(([record, profile]) => {
        const lease = JSON.parse(record) as { renewedAt: number; running: number };
        return { profile: JSON.parse(profile) as NodeProfile, seenAt: lease.renewedAt, running: lease.running };
      }),
    };
  }

  async history(resolution: Resolution, times: number[]): Promise<Tally[][]> {
    const buckets = await this.#read<string[][]>('history', { resolution, times });
    return buckets.map((flat) =>
      pairs(flat).map(([name, text]) => {
        const [completed = 0, failed = 0, retried = 0, runs = 0, waitSum = 0, runSum = 0, waitMax = 0, runMax = 0] =
          JSON.parse(text) as number[];
        return { name, completed, failed, retried, runs, waitSum, runSum, waitMax, runMax };
      }),
    );
  }

  async limitReached(
    { name, group }: Pick<JobSpec, 'name' | 'group'>,
    limits: Limits,
  ): Promise<'concurrency' | 'rate' | undefined> {
    return (await this.#read<'concurrency' | 'rate' | null>('limit', { name, group, limits })) || undefined;
  }

  /** Large args are left as references. */
  protected async loadRecords(ids: string[], patience: number): Promise<Array<StoredJob | undefined>> {
    const jobs: Array<StoredJob | undefined> = [];
    while (jobs.length < ids.length) {
      const asked = ids.slice(jobs.length, jobs.length + CHUNK);
      const [records, statuses, running, delayed] = await this.#read<Loaded>('load', asked, patience);
      for (const [i, record] of records.entries()) {
        const texts = { status: statuses[i], running: running[i], delayed: delayed[i] };
        jobs.push(record ? parseStored(asked[i]!, record, texts) : undefined);
      }
    }
    return jobs;
  }

  /** In order of id, since the order of a hash changes as it grows. Sorting in Lua would hold Redis up. */
  async #scanRunning({ cursor = '', limit, name, queue }: ScanQuery): Promise<Scanned> {
    const rest = (await this.#read<string[]>('running', '')).filter((id) => id > cursor);
    const ids = rest.toSorted().slice(0, limit);
    const wanted = await this.#read<string[]>('filter', { ids, name, queue });
    return [wanted, rest.length > limit ? ids.at(-1)! : null, ids.length];
  }

  #read<T>(question: string, query: unknown, patience = PATIENCE): Promise<T> {
    return this.client.run('read', this.keys, [question, JSON.stringify(query)], patience) as Promise<T>;
  }
}
