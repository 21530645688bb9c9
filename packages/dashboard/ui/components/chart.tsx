import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import uPlot from 'uplot';
import { useStore } from '../lib/store.ts';
import { dark } from '../lib/theme.ts';

export interface Series {
  label: string;
  /** A class that sets `--tone`. */
  tone: string;
  /** A `note` is not drawn, only shown in the legend on hover. It suits a maximum, which would flatten the mean. */
  shape: 'bars' | 'area' | 'note';
  values: Array<number | null>;
  /** The heights to draw, if they are not `values`: a stacked bar includes the one below it. */
  heights?: number[];
}

interface Props {
  label: string;
  /** In seconds, evenly spaced. */
  times: number[];
  series: Series[];
  format: (value: number) => string;
  /** The steps that the value axis may take. */
  steps: number[];
}

const HEIGHT = 132;
const clock = new Intl.DateTimeFormat(undefined, { hour: '2-digit', minute: '2-digit', hourCycle: 'h23' });
const weekday = new Intl.DateTimeFormat(undefined, { weekday: 'short', day: 'numeric' });

/** A canvas cannot read CSS variables, so an element resolves them. */
function colour(host: HTMLElement, tone: string, alpha = 1): string {
  const swatch = host.appendChild(document.createElement('i'));
  swatch.className = `swatch ${tone}`;
  const [red, green, blue] = getComputedStyle(swatch).color.match(/[\d.]+/g)!;
  swatch.remove();
  return `rgba(${red}, ${green}, ${blue}, ${alpha})`;
}

// A value between two gaps has no line to lie on, so it gets a point.
const isolatedPoints: uPlot.Series.Points.Filter = ({ data }, index) => {
  const values = data[index]!;
  return [...values.keys()].filter((at) => values[at] != null && values[at - 1] == null && values[at + 1] == null);
};

function seriesOptions(host: HTMLElement, { tone, shape }: Series): uPlot.Series {
  if (shape === 'note') return { show: false };
  const solid = colour(host, tone);
  if (shape === 'bars')
    return { fill: solid, width: 0, paths: uPlot.paths.bars!({ size: [0.72, 28] }), points: { show: false } };

  const points = { show: false, filter: isolatedPoints, size: 5, width: 0, fill: solid };

  return { stroke: solid, width: 2, fill: colour(host, tone, 0.12), points };
}

function options(host: HTMLElement, props: Props, hover: (index?: number) => void): uPlot.Options {
  const axis = {
    stroke: colour(host, 'axis'),
    font: `11px ${getComputedStyle(host).fontFamily}`,
    ticks: { show: false },
  };
  return {
    width: host.clientWidth,
    height: HEIGHT,
    padding: [8, 4, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
    hooks: { setCursor: [({ cursor }) => hover(cursor.idx ?? undefined)] },
    scales: {
      x: {
        range: ({ data: [times] }, min, max) => [min - (times[1]! - times[0]!) / 2, max + (times[1]! - times[0]!) / 2],
      },
      y: { range: (_, __, max) => [0, Math.max((max ?? 0) * 1.08, 2)] },
    },
    axes: [
      {
        ...axis,
        size: 24,
        space: 72,
        grid: { show: false },
        values: (_, splits, __, ___, step) => splits.map((at) => (step >= 86_400 ? weekday : clock).format(at * 1000)),
      },
      {
        ...axis,
        size: 50,
        space: 28,
        incrs: props.steps,
        grid: { stroke: colour(host, 'grid'), width: 1 },
        values: (_, splits) => splits.map((value) => (value ? props.format(value) : '0')),
      },
    ],
    series: [{}, ...props.series.map((series) => seriesOptions(host, series))],
  };
}

export function Chart(props: Props): VNode {
  const { label, times, series, format } = props;
  const host = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | undefined>(undefined);
  const [index, hover] = useState<number>();
  const data: uPlot.AlignedData = [times, ...series.map(({ values, heights }) => heights ?? values)];

  useLayoutEffect(() => {
    const element = host.current!;
    const chart = new uPlot(options(element, props, hover), data, element);
    plot.current = chart;
    const resizing = new ResizeObserver(() => chart.setSize({ width: element.clientWidth, height: HEIGHT }));
    resizing.observe(element);
    return () => {
      resizing.disconnect();
      chart.destroy();
    };
  }, [useStore(dark)]);
  useLayoutEffect(() => plot.current!.setData(data), [times, series]);

  const at = index === undefined ? undefined : times[index];
  return (
    <div class="chart">
      <div ref={host} role="img" aria-label={label} />
      <div class="legend">
        {series.map(({ label: name, tone, shape, values }) => {
          const value = index === undefined ? undefined : values[index];
          if (shape === 'note' && value == null) return null;
          return (
            <span class={`key ${tone}`}>
              {name} {value != null && <b>{format(value)}</b>}
            </span>
          );
        })}
        {at && (
          <span class="at">
            {weekday.format(at * 1000)}, {clock.format(at * 1000)}
          </span>
        )}
      </div>
    </div>
  );
}
