import type { JobSpec, JobState, Limits, NodeProfile, StepRecord } from '../../core/index.ts';
import type { Notice, Overview, Resolution, ScanQuery, ShardReader, StoredJob, Tally } from '../contract.ts';
import type { RedisClient } from './client.ts';
import { pairs, parseNotice, parseStored, type Text } from './records.ts';

/** How long a read waits for a Redis that is away. */
const PATIENCE = 3000;
const CHUNK = 500;

type Scanned = [ids: string[], cursor: Text, scanned: number];

/** The read side of one shard, over `read.lua`. */
export class RedisReader implements ShardReader {
  protected readonly client: RedisClient;
  protected readonly keys: string[];

  constructor(client: RedisClient, keys: string[]) {
    this.client = client;
    this.keys = keys;
  }

  async load(ids: string[]): Promise<Array<StoredJob | undefined>> {
    const jobs: Array<StoredJob | undefined> = [];
    while (jobs.length < ids.length) {
      const asked = ids.slice(jobs.length, jobs.length + CHUNK);
      const [records, statuses, running] = await this.#read<[Text[], Text[], Text[]]>('load', asked);
      jobs.push(
        ...records.map((record, i) => (record ? parseStored(asked[i]!, record, statuses[i], running[i]) : undefined)),
      );
    }
    return jobs;
  }

  async scan(query: ScanQuery): Promise<{ jobs: StoredJob[]; cursor?: string; scanned: number }> {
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

  async overview(): Promise<Overview> {
    const [now, meta, counts, oldest, nodes, profiles] = await this.#read<
      [number, Text, string[], Text, string[], string[]]
    >('overview', '');
    const byId = new Map(
      profiles.map((text) => JSON.parse(text) as NodeProfile).map((profile) => [profile.id, profile]),
    );
    return {
      now,
      counts: pairs(counts).map(([field, count]) => {
        const [state, kind] = field.split('\t') as [JobState, string];
        const [queue, name] = JSON.parse(kind) as [string, string];
        return { queue, name, state, count: Number(count) };
      }),
      pausedQueues: Object.keys((JSON.parse(meta || '{}') as { paused?: object }).paused ?? {}),
      oldestReadyAt: oldest ? Math.floor(Number(oldest) / 1000) : undefined,
      nodes: nodes.flatMap((text) => {
        const { id, renewedAt, running } = JSON.parse(text) as { id: string; renewedAt: number; running: number };
        const profile = byId.get(id);
        return profile ? [{ profile, seenAt: renewedAt, running }] : [];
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

  /** In order of id, since the order of a hash changes as it grows. Sorting in Lua would hold Redis up. */
  async #scanRunning({ cursor = '', limit, name, queue }: ScanQuery): Promise<Scanned> {
    const rest = (await this.#read<string[]>('running', '')).filter((id) => id > cursor);
    const ids = rest.toSorted().slice(0, limit);
    const wanted = await this.#read<string[]>('filter', { ids, name, queue });
    return [wanted, rest.length > limit ? ids.at(-1)! : null, ids.length];
  }

  #read<T>(question: string, query: unknown): Promise<T> {
    return this.client.run('read', this.keys, [question, JSON.stringify(query)], PATIENCE) as Promise<T>;
  }
}
