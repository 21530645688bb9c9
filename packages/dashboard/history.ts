// History for the charts, with its totals and the same span a day earlier.
import { DAY, HOUR, MINUTE } from '../core/index.ts';
import type { HistoryFigures, Monitor } from '../monitor/index.ts';
import type { HistoryView, Range, StatusView } from './views.ts';

const RANGES = {
  hour: { resolution: 'minute', bucketMs: MINUTE, count: 60 },
  day: { resolution: 'hour', bucketMs: HOUR, count: 24 },
  week: { resolution: 'hour', bucketMs: HOUR, count: 168 },
} as const;

const runsOf = ({ completed, failed, retried }: HistoryFigures): number => completed + failed + retried;

function total(parts: HistoryFigures[]): HistoryFigures {
  const sum = (of: (part: HistoryFigures) => number): number => parts.reduce((all, part) => all + of(part), 0);
  const runs = sum(runsOf) || 1;
  return {
    completed: sum((part) => part.completed),
    failed: sum((part) => part.failed),
    retried: sum((part) => part.retried),
    meanWaitMs: sum((part) => part.meanWaitMs * runsOf(part)) / runs,
    meanRunMs: sum((part) => part.meanRunMs * runsOf(part)) / runs,
    maxWaitMs: Math.max(0, ...parts.map((part) => part.maxWaitMs)),
    maxRunMs: Math.max(0, ...parts.map((part) => part.maxRunMs)),
  };
}

export async function recentRuns(monitor: Monitor): Promise<StatusView['recent']> {
  const buckets = await monitor.history({ from: new Date(Date.now() - 2 * MINUTE) });
  return buckets.map((bucket) => [bucket.at.getTime(), runsOf(bucket)]);
}

export async function historyView(monitor: Monitor, range: Range, name?: string): Promise<HistoryView> {
  const { resolution, bucketMs, count } = RANGES[range];
  const now = Date.now();
  const read = async (to: number): ReturnType<Monitor['history']> =>
    monitor.history({ resolution, name, from: new Date(to - (count - 1) * bucketMs), to: new Date(to) });
  const [buckets, earlier] = await Promise.all([read(now), range === 'week' ? [] : read(now - DAY)]);

  // Today's last bucket is still filling, so yesterday's counts only for the same share of its time.
  const share = (now % bucketMs) / bucketMs;
  const last = earlier.at(-1);
  if (last) for (const figure of ['completed', 'failed', 'retried'] as const) last[figure] *= share;
  const yesterday = total(earlier);

  const byName = new Map<string, HistoryFigures[]>();
  for (const [job, figures] of buckets.flatMap((bucket) => Object.entries(bucket.byName))) {
    if (!byName.has(job)) byName.set(job, []);
    byName.get(job)!.push(figures);
  }
  return {
    bucketMs,
    buckets: buckets.map((bucket) => ({ at: bucket.at, ...total([bucket]) })),
    total: total(buckets),
    yesterday: runsOf(yesterday) > 0 ? yesterday : undefined,
    byName: Array.from(byName, ([job, parts]) => [job, total(parts)]),
  };
}
