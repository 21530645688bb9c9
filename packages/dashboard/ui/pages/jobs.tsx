import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { State } from '../../views.ts';
import { changeMatching, changeSelected } from '../lib/actions.ts';
import { type Query, queryString, readOnly } from '../lib/api.ts';
import { number, plural } from '../lib/format.ts';
import { useJobList } from '../lib/job-list.ts';
import { href } from '../lib/route.ts';
import { actionsFor, STATE_NAMES, STATES } from '../lib/states.ts';
import type { Status } from '../lib/status.ts';
import { Empty, PageHead, Pending } from '../components/basics.tsx';
import { ActionButton } from '../components/job-widgets.tsx';
import { JobFilters } from './job-filters.tsx';
import { JobTable } from './job-table.tsx';

type Filter = Query & { state?: State };

/** Refreshing stops for this long after the pointer or focus moves in the list, so that a click finds its row. */
const STILL_MS = 2500;

function NoJobs({ filter: { state, ...rest } }: { filter: Filter }): VNode {
  if (Object.values(rest).some(Boolean)) {
    return (
      <Empty icon="search" title={`No ${state ?? ''} jobs match`}>
        <p>By default, a job is removed as soon as it completes.</p>
        <a class="button" href={href('jobs', { state })}>
          Clear the filters
        </a>
      </Empty>
    );
  }
  return (
    <Empty icon={state === 'failed' || state === 'retrying' ? 'check' : 'jobs'} title={`No ${state ?? ''} jobs`}>
      <p>{state ? STATES[state].empty : 'Jobs show here from when they are enqueued until they are removed.'}</p>
    </Empty>
  );
}

function Results({ filter }: { filter: Filter }): VNode {
  const [selected, select] = useState<ReadonlySet<string>>(new Set());
  const touched = useRef(-Infinity);
  const suspended = (): boolean => picked.length > 0 || performance.now() - touched.current < STILL_MS;
  const { found, error, scanning, more } = useJobList(filter, suspended);
  const picked = found?.jobs.filter(({ id }) => selected.has(id)) ?? [];
  const searching = scanning !== undefined && `Looked at ${plural(scanning, 'job')}…`;

  if (!found && searching)
    return (
      <div class="card">
        <Empty icon="search" title="Searching">
          <p role="status">{searching}</p>
        </Empty>
      </div>
    );
  if (!found) return <Pending error={error} />;
  const { jobs, cursor, scanned } = found;
  if (jobs.length === 0 && !cursor)
    return (
      <div class="card">
        <NoJobs filter={filter} />
      </div>
    );

  const touch = (): number => (touched.current = performance.now());
  const clearIf = (done: boolean): void => (done ? select(new Set()) : undefined);
  const offered = readOnly || !Object.values(filter).some(Boolean) ? [] : actionsFor(jobs.map(({ state }) => state));
  return (
    <div class="card" onPointerMove={touch} onFocusIn={touch}>
      <div class={picked.length > 0 ? 'list-bar picking' : 'list-bar'}>
        <span>
          {picked.length > 0
            ? `${number(picked.length)} selected`
            : `${cursor ? 'First ' : ''}${plural(jobs.length, 'job')}`}
        </span>
        {picked.length > 0
          ? actionsFor(picked.map(({ state }) => state)).map((action) => (
              <ActionButton
                key={action}
                action={action}
                suffix=" selected"
                onClick={() => changeSelected(action, picked).then(clearIf)}
              />
            ))
          : offered.map((action) => (
              <ActionButton key={action} action={action} suffix=" all" onClick={() => changeMatching(action, filter)} />
            ))}
      </div>
      {jobs.length > 0 && <JobTable jobs={jobs} selected={selected} select={select} />}
      {(cursor || error) && (
        <footer>
          {error && (
            <span class="error-text" role="alert">
              {error.message}
            </span>
          )}
          {filter.search && <span class="muted">{searching || `Looked at ${plural(scanned, 'job')} so far`}</span>}
          {cursor && <button onClick={more}>{filter.search ? 'Keep searching' : 'Show more'}</button>}
        </footer>
      )}
    </div>
  );
}

export function JobsPage({ query, status }: { query: Query; status: Status }): VNode {
  const { name, queue, node, tag, search } = query;
  const filter = { state: STATE_NAMES.find((state) => state === query.state), name, queue, node, tag, search };
  return (
    <>
      <PageHead title="Jobs" />
      <JobFilters filter={filter} status={status} />
      <Results key={queryString(filter)} filter={filter} />
    </>
  );
}
