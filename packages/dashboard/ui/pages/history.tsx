// The lower half of the overview: charts of past runs, each compared with the same span a day earlier.
import type { VNode } from 'preact';
import type { HistoryFigures, HistoryView, Range, Serialized } from '../../views.ts';
import { type Query, read } from '../lib/api.ts';
import { count, duration, number, percent } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { updateQuery } from '../lib/route.ts';
import { Empty, Pending } from '../components/basics.tsx';
import { Chart, type Series } from '../components/chart.tsx';
import { Icon } from '../components/icon.tsx';
import { NamesTable, runsOf } from './names.tsx';

const RANGES: Record<Range, string> = { hour: '1 hour', day: '24 hours', week: '7 days' };
const COUNT_STEPS = Array.from({ length: 10 }, (_, power) => [1, 2, 5].map((step) => step * 10 ** power)).flat();
const SECONDS = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400, 604_800, 6_048_000];
const TIME_STEPS = [...COUNT_STEPS.slice(0, 9), ...SECONDS.map((seconds) => seconds * 1000)];

const errorShare = (figures: HistoryFigures): number => (figures.failed + figures.retried) / (runsOf(figures) || 1);

function Change({ from, to, riseIsBad }: { from?: number; to: number; riseIsBad: boolean }): VNode | null {
  if (from === undefined) return null;
  const change = from === to ? 0 : to / from - 1;
  if (Math.abs(change) < 0.02) return <span class="change">same as yesterday</span>;
  const size = change >= 9 ? `${count(to / from)}×` : percent(Math.abs(change));
  // Less than a fifth either way is the usual drift of a day.
  const tone = riseIsBad && Math.abs(change) > 0.2 ? (change > 0 ? 'failed' : 'completed') : '';
  return (
    <span class={`change ${tone}`}>
      {from === 0 ? '↑ from none yesterday' : `${change > 0 ? '↑' : '↓'} ${size} on yesterday`}
    </span>
  );
}

function Charts({
  history: { buckets: all, bucketMs, total, yesterday },
}: {
  history: Serialized<HistoryView>;
}): VNode {
  // Drop the empty buckets at the start, down to 12, or a system that is minutes old would be a sliver at the edge.
  const buckets = all.slice(Math.max(0, Math.min(all.findIndex(runsOf), all.length - 12)));
  const times = buckets.map((bucket) => Date.parse(bucket.at) / 1000);
  const each = bucketMs > 60_000 ? 'per hour' : 'per minute';
  const bars = (figure: 'completed' | 'failed' | 'retried', tone: string): Series => ({
    label: `${figure} ${each}`,
    tone,
    shape: 'bars',
    values: buckets.map((bucket) => bucket[figure]),
  });
  const lines = (of: 'WaitMs' | 'RunMs', tone: string): Series[] => [
    {
      label: 'mean',
      tone,
      shape: 'area',
      values: buckets.map((bucket) => (runsOf(bucket) ? bucket[`mean${of}`] : null)),
    },
    {
      label: 'longest',
      tone: 'cancelled',
      shape: 'note',
      values: buckets.map((bucket) => (runsOf(bucket) ? bucket[`max${of}`] : null)),
    },
  ];
  const retried = { ...bars('retried', 'retrying'), heights: buckets.map((bucket) => bucket.retried + bucket.failed) };

  const charts = [
    {
      title: 'Completed',
      figure: (of: HistoryFigures) => of.completed,
      headline: number,
      note: 'jobs',
      series: [bars('completed', 'completed')],
    },
    {
      title: 'Errors',
      figure: errorShare,
      headline: percent,
      note: 'of runs',
      series: [retried, bars('failed', 'failed')],
    },
    {
      title: 'Wait time',
      figure: (of: HistoryFigures) => of.meanWaitMs,
      headline: duration,
      note: `mean, longest ${duration(total.maxWaitMs)}`,
      series: lines('WaitMs', 'ready'),
    },
    {
      title: 'Run time',
      figure: (of: HistoryFigures) => of.meanRunMs,
      headline: duration,
      note: `mean, longest ${duration(total.maxRunMs)}`,
      series: lines('RunMs', 'running'),
    },
  ];
  return (
    <div class="columns two">
      {charts.map(({ title, figure, headline, note, series }) => (
        <section key={title} class="card" aria-label={title}>
          <header class="headline">
            <h2>{title}</h2>
            <Change from={yesterday && figure(yesterday)} to={figure(total)} riseIsBad={title !== 'Completed'} />
            <p>
              <b>{headline(figure(total))}</b> <span class="muted">{note}</span>
            </p>
          </header>
          <Chart
            label={`${title} over time`}
            times={times}
            series={series}
            format={headline === duration ? duration : count}
            steps={headline === duration ? TIME_STEPS : COUNT_STEPS}
          />
        </section>
      ))}
    </div>
  );
}

export function History({ query: { range: asked = '', name } }: { query: Query }): VNode {
  const range = Object.hasOwn(RANGES, asked) ? (asked as Range) : 'hour';
  const history = usePoll(`${range} ${name}`, () => read('history', { range, name }), {
    every: range === 'hour' ? 3000 : 30_000,
  });
  const { data } = history;
  return (
    <>
      <header class="section-head">
        <h2>History</h2>
        {name && (
          <button
            class="chip"
            aria-label={`Stop showing only ${name}`}
            onClick={() => updateQuery({ name: undefined })}
          >
            <span class="line">{name}</span>
            <Icon name="close" />
          </button>
        )}
        <div class="segments" role="group" aria-label="Range">
          {Object.entries(RANGES).map(([key, label]) => (
            <button aria-pressed={key === range} onClick={() => updateQuery({ range: key })}>
              {label}
            </button>
          ))}
        </div>
      </header>
      {!data && <Pending {...history} />}
      {data && runsOf(data.total) > 0 && <Charts history={data} />}
      {data && runsOf(data.total) === 0 && (
        <div class="card">
          <Empty icon="overview" title={`Nothing has run in the last ${range === 'hour' ? 'hour' : RANGES[range]}`}>
            <p>Throughput, errors, wait time and run time are charted here as jobs end.</p>
          </Empty>
        </div>
      )}
      {data && <NamesTable history={data.byName} only={name} />}
    </>
  );
}
