// Small components that most pages use. A `tone` is a job state, used for its colour.
import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import type { State } from '../../views.ts';
import { now, type Query } from '../lib/api.ts';
import { capitalize, count, fullTime, relative } from '../lib/format.ts';
import { live, type Polled, refresh } from '../lib/poll.ts';
import { href } from '../lib/route.ts';
import { Store, useStore } from '../lib/store.ts';
import { Icon, type IconName } from './icon.tsx';

interface Parent {
  children?: ComponentChildren;
}

export function PageHead({ title, badge, children }: Parent & { title: string; badge?: VNode }): VNode {
  useEffect(() => void (document.title = `${title} · JobReactor`), [title]);
  return (
    <header class="page-head">
      <h1>{title}</h1>
      {badge}
      <div class="tools">{children}</div>
    </header>
  );
}

export function Card({ title, aside, children }: Parent & { title: string; aside?: ComponentChildren }): VNode {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {aside}
      </header>
      {children}
    </section>
  );
}

export function Badge({ state }: { state: State }): VNode {
  return <span class={`badge ${state}`}>{state}</span>;
}

export function Meter({ fraction, label, tone = 'running' }: { fraction: number; label: string; tone?: State }): VNode {
  const share = Math.round(Math.min(1, fraction) * 100);
  return (
    <div class={`meter ${tone}`} role="progressbar" aria-label={label} aria-valuenow={share}>
      <i style={{ width: `${share}%` }} />
    </div>
  );
}

/** Ticks while the page is live, to redraw every relative time. */
const seconds = new Store(0);
setInterval(() => {
  if (live.value) seconds.value++;
}, 1000);

export function Time({ at }: { at: string }): VNode {
  useStore(seconds);
  return (
    <time dateTime={at} title={fullTime(at)}>
      {relative(Date.parse(at) - now())}
    </time>
  );
}

/** A count that links to the list of its jobs. */
export function CountLink({ value, state, filter }: { value: number; state: State; filter: Query }): VNode {
  if (value === 0) return <span class="zero">0</span>;
  return (
    <a class={`count ${state}`} href={href('jobs', { state, ...filter })}>
      {count(value)}
    </a>
  );
}

export function Notice({ tone, title, children }: Parent & { tone: State; title: string }): VNode {
  return (
    <div class={`notice ${tone}`} role={tone === 'failed' ? 'alert' : 'note'}>
      <Icon name={tone === 'paused' ? 'pause' : 'warning'} />
      <p>
        <strong>{title}</strong> {children}
      </p>
    </div>
  );
}

export function Empty({ icon, title, children }: Parent & { icon: IconName; title: string }): VNode {
  return (
    <div class={icon === 'warning' ? 'empty failed' : 'empty'}>
      <Icon name={icon} />
      <h2>{title}</h2>
      {children}
    </div>
  );
}

/** The placeholder for data that is still loading, or that failed to load. */
export function Pending({ error }: Polled<unknown>): VNode {
  if (!error) return <div class="card skeleton" role="status" aria-label="Loading" />;
  return (
    <div class="card" role="alert">
      <Empty icon="warning" title={error.status === 503 ? 'Storage cannot be reached' : 'This could not be loaded'}>
        <p>{capitalize(error.message)}</p>
        <button onClick={refresh}>Try again</button>
      </Empty>
    </div>
  );
}

export function Facts({ items }: { items: Array<[label: string, value: ComponentChildren]> }): VNode {
  return (
    <dl class="facts">
      {items
        .filter(([, value]) => value || value === 0)
        .map(([label, value]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}
