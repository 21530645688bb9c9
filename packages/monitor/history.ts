// `Monitor.history`: adds up the tallies that each shard keeps for each minute and hour.
import { invalid } from '../core/index.ts';
import { addTally, BUCKET, emptyTally, HISTORY_LIFE, type Tally } from '../storage/index.ts';
import { checkHistoryOptions } from './options.ts';
import { latestTime, type ShardView } from './shard-views.ts';
import type { HistoryBucket, HistoryFigures, HistoryOptions } from './types.ts';

const BUCKETS_PER_READ = 120;
const DEFAULT_BUCKET_COUNT = { minute: 60, hour: 24 };

function figuresOf({ completed, failed, retried, runs, waitSum, runSum, waitMax, runMax }: Tally): HistoryFigures {
  return {
    completed,
    failed,
    retried,
    meanWaitMs: runs && waitSum / runs,
    maxWaitMs: waitMax,
    meanRunMs: runs && runSum / runs,
    maxRunMs: runMax,
  };
}

function bucketOf(at: number, tallies: Tally[]): HistoryBucket {
  const byName = new Map<string, Tally>();
  for (const tally of tallies) {
    const sum = byName.get(tally.name) ?? emptyTally(tally.name);
    byName.set(tally.name, addTally(sum, tally));
  }
  return {
    at: new Date(at),
    ...figuresOf(tallies.reduce(addTally, emptyTally(''))),
    byName: Object.fromEntries(Array.from(byName, ([name, tally]) => [name, figuresOf(tally)])),
  };
}

export async function readHistory(shards: ShardView[], options: HistoryOptions): Promise<HistoryBucket[]> {
  const now = latestTime(shards);
  const { resolution = 'minute', name, to = now, from: givenFrom } = checkHistoryOptions(options);
  const size = BUCKET[resolution];
  const from = givenFrom ?? to - (DEFAULT_BUCKET_COUNT[resolution] - 1) * size;
  if (from > to) throw invalid('from', 'it is later than to');
  const first = Math.floor(Math.max(from, now - HISTORY_LIFE) / size);
  const last = Math.floor(Math.min(to, now + size) / size);
  const starts = Array.from({ length: Math.max(last - first + 1, 0) }, (_, index) => (first + index) * size);

  const buckets: HistoryBucket[] = [];
  for (let offset = 0; offset < starts.length; offset += BUCKETS_PER_READ) {
    const someStarts = starts.slice(offset, offset + BUCKETS_PER_READ);
    const byShard = await Promise.all(shards.map(({ source }) => source.history(resolution, someStarts)));
    for (const [index, start] of someStarts.entries()) {
      const tallies = byShard.flatMap((byBucket) => byBucket[index] ?? []);
      const wanted = tallies.filter((tally) => name === undefined || tally.name === name);
      buckets.push(bucketOf(start, wanted));
    }
  }
  return buckets;
}
