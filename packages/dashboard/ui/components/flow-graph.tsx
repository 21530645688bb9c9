import type { VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { FlowView, Serialized } from '../../views.ts';
import { CARD, layOut } from '../lib/flow-layout.ts';
import { durationBetween } from '../lib/format.ts';
import { href } from '../lib/route.ts';
import { Badge } from './basics.tsx';

export function FlowGraph({ flow, current }: { flow: Serialized<FlowView>; current?: string }): VNode {
  // Sorted, so that the drawing keeps its shape as jobs change state.
  const sorted = flow.jobs.toSorted((a, b) => a.id.localeCompare(b.id, 'en', { numeric: true }));
  const jobs = new Map(sorted.map((job) => [job.id, job]));
  const { width, height, cards, edges } = layOut(new Map(sorted.map((job) => [job.id, job.needs])));
  const frame = useRef<HTMLDivElement>(null);

  useLayoutEffect(() => {
    const { x = 0, y = 0 } = cards.find(({ id }) => id === current) ?? {};
    const view = frame.current!;
    view.scrollTo(x + CARD.width - view.clientWidth + 64, y + CARD.height - view.clientHeight + 64);
  }, [current]);

  return (
    <div class="graph" ref={frame}>
      <div style={{ width: `${width}px`, height: `${height}px` }}>
        <svg width={width} height={height} aria-hidden="true">
          {edges.map(({ from, path }) => (
            <path class={jobs.get(from)?.state ?? 'gone'} d={path} />
          ))}
        </svg>
        {cards.map(({ id, x, y }) => {
          const job = jobs.get(id);
          const style = { left: `${x}px`, top: `${y}px`, width: `${CARD.width}px`, height: `${CARD.height}px` };
          if (!job) {
            return (
              <div key={id} class="graph-job gone" style={style}>
                <span class="line mono">{id}</span>
                <span>{flow.truncated ? 'not shown' : 'ended and removed'}</span>
              </div>
            );
          }
          const needs = job.needs.map((need) => jobs.get(need)?.name ?? need).join(', ');
          return (
            <a
              key={id}
              class={`graph-job ${job.state}`}
              style={style}
              href={href('job', { id })}
              aria-current={id === current}
              title={`${job.name} ${job.preview}${needs && `\nNeeds ${needs}`}`}
            >
              <strong class="line">{job.name}</strong>
              <span>
                <Badge state={job.state} />
                {job.state === 'completed' &&
                  job.startedAt &&
                  job.finishedAt &&
                  durationBetween(job.startedAt, job.finishedAt)}
              </span>
            </a>
          );
        })}
      </div>
    </div>
  );
}
