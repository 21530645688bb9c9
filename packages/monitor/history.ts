import { check, invalid, time } from '../core/index.ts';
import { addTally, BUCKET, emptyTally, HISTORY_LIFE, type Tally } from '../storage/index.ts';
import type { ShardView } from './shard-views.ts';
import type { HistoryBucket, HistoryFigures, HistoryOptions } from './types.ts';

const BUCKETS_PER_READ = 120;
const historyOptions = check.shape({
  resolution: check.oneOf('minute', 'hour'),
  from: time,
  to: time,
  name: check.text,
});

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
  for (const tally of tallies)
    byName.set(tally.name, addTally(byName.get(tally.name) ?? emptyTally(tally.name), tally));
  return {
    at: new Date(at),
    ...figuresOf(tallies.reduce(addTally, emptyTally(''))),
    byName: Object.fromEntries(Array.from(byName, ([name, tally]) => [name, figuresOf(tally)])),
  };
}

export async function readHistory(shards: ShardView[], options: HistoryOptions): Promise<HistoryBucket[]> {
  const now = Math.max(...shards.map(({ overview }) => overview.now));
  const { resolution = 'minute', name, to = now, from: given } = historyOptions(options, '');
  const size = BUCKET[resolution];
  const from = given ?? to - (resolution === 'minute' ? 59 : 23) * size;
  if (from > to) throw invalid('from', 'it is later than to');
  const first = Math.floor(Math.max(from, now - HISTORY_LIFE) / size);
  const last = Math.floor(Math.min(to, now + size) / size);
  const times = Array.from({ length: Math.max(last - first + 1, 0) }, (_, index) => (first + index) * size);

  const buckets: HistoryBucket[] = [];
  while (times.length > 0) {
    const some = times.splice(0, BUCKETS_PER_READ);
    const read = await Promise.all(shards.map(({ source }) => source.history(resolution, some)));
    for (const [index, at] of some.entries())
      buckets.push(
        bucketOf(
          at,
          read.flatMap((tallies) => tallies[index] ?? []).filter((tally) => (name ?? tally.name) === tally.name),
        ),
      );
  }
  return buckets;
}
