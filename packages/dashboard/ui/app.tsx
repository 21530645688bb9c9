// The frame around every page: the top bar, the choice of page by route, and the status poll that the pages share.
import type { VNode } from 'preact';
import { useErrorBoundary, useLayoutEffect, useRef } from 'preact/hooks';
import type { State } from '../views.ts';
import { readOnly } from './lib/api.ts';
import { capitalize } from './lib/format.ts';
import { live, type Polled, usePoll } from './lib/poll.ts';
import { href, type Route, route } from './lib/route.ts';
import { loadStatus, type Status } from './lib/status.ts';
import { useStore } from './lib/store.ts';
import { dark, toggleTheme } from './lib/theme.ts';
import { FlowPage } from './pages/flow.tsx';
import { JobPage } from './pages/job.tsx';
import { JobsPage } from './pages/jobs.tsx';
import { NodesPage } from './pages/nodes.tsx';
import { OverviewPage } from './pages/overview.tsx';
import { QueuesPage } from './pages/queues.tsx';
import { SchedulesPage } from './pages/schedules.tsx';
import { Empty, Notice, Pending } from './components/basics.tsx';
import { showShortcuts } from './components/dialogs.tsx';
import { Icon } from './components/icon.tsx';
import { Toasts } from './components/toasts.tsx';

const SECTIONS = ['overview', 'jobs', 'queues', 'nodes', 'schedules'] as const;
const LOGO = document.querySelector<HTMLLinkElement>('link[rel=icon]')!.href;

/** The indicator in the top bar. */
function liveStatus(isLive: boolean, status: Polled<Status>): { tone: State; label: string } {
  if (!isLive) return { tone: 'cancelled', label: 'Frozen' };
  if (status.error) return { tone: 'failed', label: 'Offline' };
  if (status.slow) return { tone: 'retrying', label: 'Waiting' };
  return { tone: 'completed', label: 'Live' };
}

function TopBar({ page, status }: { page: string; status: Polled<Status> }): VNode {
  const section = page === 'job' || page === 'flow' ? 'jobs' : page || 'overview';
  const isLive = useStore(live);
  const isDark = useStore(dark);
  const { tone, label } = liveStatus(isLive, status);
  return (
    <header class="top-bar">
      <div>
        <a class="brand" href={href('')}>
          <img src={LOGO} alt="" width={24} height={24} />
          JobReactor
        </a>
        <nav aria-label="Sections">
          {SECTIONS.map((name) => (
            <a href={href(name === 'overview' ? '' : name)} aria-current={name === section ? 'page' : undefined}>
              <Icon name={name} />
              {capitalize(name)}
            </a>
          ))}
        </nav>
        {readOnly && (
          <span class="read-only">
            <Icon name="lock" />
            Read-only
          </span>
        )}
        <button
          class="quiet"
          title={isLive ? 'Freeze live updates' : 'Resume live updates'}
          aria-pressed={isLive}
          onClick={() => (live.value = !isLive)}
        >
          <span class={`key ${tone}`}>{label}</span>
        </button>
        <button
          class="quiet square wide-only"
          aria-label="Keyboard shortcuts"
          title="Keyboard shortcuts"
          onClick={showShortcuts}
        >
          <Icon name="keyboard" />
        </button>
        <button class="quiet square" aria-label={`Use the ${isDark ? 'light' : 'dark'} theme`} onClick={toggleTheme}>
          <Icon name={isDark ? 'sun' : 'moon'} />
        </button>
      </div>
    </header>
  );
}

function Problem({ title, text }: { title: string; text: string }): VNode {
  return (
    <div class="card">
      <Empty icon="warning" title={title}>
        <p>{text}</p>
        <a class="button" href={href('')}>
          Go to the overview
        </a>
      </Empty>
    </div>
  );
}

function Page({ page, query, status }: Route & { status: Status }): VNode {
  const [crash] = useErrorBoundary() as [Error | undefined, unknown];
  if (crash) return <Problem title="This page could not be drawn" text={crash.message} />;
  switch (page) {
    case '':
      return <OverviewPage query={query} status={status} />;
    case 'jobs':
      return <JobsPage query={query} status={status} />;
    case 'job':
      return <JobPage id={query.id} />;
    case 'flow':
      return <FlowPage id={query.id} />;
    case 'queues':
      return <QueuesPage status={status} />;
    case 'nodes':
      return <NodesPage status={status} />;
    case 'schedules':
      return <SchedulesPage />;
    default:
      return <Problem title="No such page" text="Check the address." />;
  }
}

export function App(): VNode {
  const { page, query } = useStore(route);
  const status = usePoll('status', loadStatus, { every: 1000 });
  const main = useRef<HTMLElement>(null);
  const view = `${page} ${query.id}`;
  const shown = useRef(view);

  // On a change of page, move the focus to the content. The link that had it may be gone, which would send a keyboard
  // user back to the top bar.
  useLayoutEffect(() => {
    if (shown.current === view) return;
    shown.current = view;
    main.current!.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [view]);

  return (
    <>
      <button class="skip" onClick={() => main.current!.focus()}>
        Skip to content
      </button>
      <TopBar page={page} status={status} />
      <main ref={main} tabIndex={-1}>
        {status.data && status.error && (
          <Notice tone="failed" title="What you see is out of date.">
            {capitalize(status.error.message)}
          </Notice>
        )}
        {status.data ? <Page key={view} page={page} query={query} status={status.data} /> : <Pending {...status} />}
      </main>
      <Toasts />
    </>
  );
}
