import type { ComponentChildren, VNode } from 'preact';
import type { State } from '../../views.ts';
import { now, type Query } from '../lib/api.ts';
import { capitalize, count, number, plural, rate, coarseDuration } from '../lib/format.ts';
import { href } from '../lib/route.ts';
import { STATE_NAMES } from '../lib/states.ts';
import type { Sample, Status } from '../lib/status.ts';
import { Notice, PageHead } from '../components/basics.tsx';
import { History } from './history.tsx';
import { Triage } from './triage.tsx';

/** A backlog older than this is worth a look. */
const LONG_WAIT = 60_000;

function Warnings({ status: { counts, nodes, queues }, waited }: { status: Status; waited: number }): VNode {
  const paused = queues.filter((queue) => queue.paused);
  return (
    <>
      {nodes.length === 0 && (
        <Notice tone="retrying" title="No node is running.">
          {counts.ready > 0 ? `${plural(counts.ready, 'job')} cannot start.` : 'Jobs will wait until one is.'} Start one
          with <code>npx jr-node</code>
        </Notice>
      )}
      {nodes.length > 0 && waited > LONG_WAIT && (
        <Notice tone="retrying" title={`A job has been ready for ${coarseDuration(waited)}.`}>
          <a href={href('jobs', { state: 'ready' })}>See what holds it up</a>
        </Notice>
      )}
      {paused.length > 0 && (
        <Notice tone="paused" title={`${plural(paused.length, 'queue')} paused:`}>
          <a href={href('queues')}>
            {paused
              .slice(0, 10)
              .map((queue) => queue.name)
              .join(', ')}
          </a>
        </Notice>
      )}
    </>
  );
}

function Sparkline({ samples, figure }: { samples: Sample[]; figure: 'rate' | 'running' | 'ready' }): VNode {
  const known = samples.filter((sample) => sample[figure] !== undefined);
  const end = known.at(-1)?.at ?? 0;
  const length = Math.max(end - (known[0]?.at ?? 0), 1);
  const top = Math.max(1, ...known.map((sample) => sample[figure]!));
  const points = known.map((sample) => [100 - ((end - sample.at) / length) * 100, 39 - (sample[figure]! / top) * 36]);
  const line = points.map((point) => point.join(' ')).join('L');
  return (
    <svg class="sparkline" viewBox="0 0 100 40" preserveAspectRatio="none" aria-hidden="true">
      {line && [<path class="area" d={`M${points[0]![0]} 40L${line}V40`} />, <path d={`M${line}`} />]}
    </svg>
  );
}

interface LiveProps {
  title: string;
  tone: State;
  value: string;
  note: string;
  children: ComponentChildren;
}

function LiveCard({ title, tone, value, note, children }: LiveProps): VNode {
  return (
    <section class={`card live ${tone}`} aria-label={title}>
      <div>
        <h2>{title}</h2>
        <p>
          <b>{value}</b> <span class="muted">{note}</span>
        </p>
      </div>
      {children}
    </section>
  );
}

export function OverviewPage({ query, status }: { query: Query; status: Status }): VNode {
  const { counts, nodes, oldestReady, samples } = status;
  const waited = oldestReady ? now() - Date.parse(oldestReady) : 0;
  const slots = nodes.reduce((sum, node) => sum + node.concurrency, 0);
  const rates = samples.slice(-5).flatMap((sample) => sample.rate ?? []);
  return (
    <>
      <PageHead title="Overview" />
      <Warnings status={status} waited={waited} />
      <nav class="card states" aria-label="Jobs by state">
        {STATE_NAMES.map((state) => (
          <a href={href('jobs', { state })} class={state} title={plural(counts[state], `${state} job`)}>
            <span class="key">{capitalize(state)}</span>
            <b class={counts[state] ? undefined : 'zero'}>
              {count(counts[state])}
              {(state === 'completed' || state === 'cancelled') && <small> kept</small>}
            </b>
          </a>
        ))}
      </nav>
      <div class="columns three">
        <LiveCard
          title="Throughput"
          tone="completed"
          value={rates.length > 0 ? rate(rates.reduce((a, b) => a + b) / rates.length) : '–'}
          note="runs a second"
        >
          <Sparkline samples={samples} figure="rate" />
        </LiveCard>
        <LiveCard
          title="Load"
          tone="running"
          value={count(counts.running)}
          note={`of ${number(slots)} slots on ${plural(nodes.length, 'node')}`}
        >
          <Sparkline samples={samples} figure="running" />
        </LiveCard>
        <LiveCard
          title="Backlog"
          tone="ready"
          value={count(counts.ready)}
          note={oldestReady ? `ready, the oldest for ${coarseDuration(waited)}` : 'ready'}
        >
          <Sparkline samples={samples} figure="ready" />
        </LiveCard>
      </div>
      <Triage />
      <History query={query} />
    </>
  );
}
