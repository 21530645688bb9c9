import type { VNode } from 'preact';
import type { State } from '../../views.ts';
import { readOnly, type Row } from '../lib/api.ts';
import { capitalize } from '../lib/format.ts';
import { href, route } from '../lib/route.ts';
import { Badge } from '../components/basics.tsx';
import { Icon } from '../components/icon.tsx';
import { ProgressBar, RowActions, When } from '../components/job-widgets.tsx';

interface Props {
  jobs: Row[];
  selected: ReadonlySet<string>;
  select: (ids: Set<string>) => void;
}

function remarkOf({ state, pauseReason, blocked, error }: Row): { tone: State; text?: string } {
  if (state === 'paused' && pauseReason) return { tone: 'paused', text: pauseReason };
  if (blocked) return { tone: state === 'ready' ? 'retrying' : 'cancelled', text: capitalize(blocked.message) };
  return { tone: state === 'cancelled' ? 'cancelled' : 'failed', text: state === 'completed' ? undefined : error };
}

/** The line under a job's args: its progress, or why it is paused, blocked or failed. */
function Remark({ job }: { job: Row }): VNode | null {
  if (job.state === 'running') return job.progress ? <ProgressBar progress={job.progress} /> : null;
  const { tone, text } = remarkOf(job);
  return text ? (
    <div class={`line remark ${tone}`} title={text}>
      {text}
    </div>
  ) : null;
}

export function JobTable({ jobs, selected, select }: Props): VNode {
  const picked = jobs.filter(({ id }) => selected.has(id)).length;
  function toggle(id: string): void {
    const ids = new Set(selected);
    if (!ids.delete(id)) ids.add(id);
    select(ids);
  }
  return (
    <table class="jobs stacked" aria-label="Jobs">
      <thead>
        <tr>
          {!readOnly && (
            <th class="pick">
              <input
                type="checkbox"
                aria-label="Select all on this page"
                checked={picked === jobs.length}
                indeterminate={picked > 0 && picked < jobs.length}
                onChange={() => select(new Set(picked > 0 ? [] : jobs.map(({ id }) => id)))}
              />
            </th>
          )}
          <th class="who">Job</th>
          <th class="state">State</th>
          <th>Args and status</th>
          <th class="where">Queue and node</th>
          <th class="when">Time</th>
          {!readOnly && (
            <th class="row-actions">
              <span class="unseen">Actions</span>
            </th>
          )}
        </tr>
      </thead>
      <tbody>
        {jobs.map((job) => (
          <tr key={job.id} class={selected.has(job.id) ? 'selected' : undefined}>
            {!readOnly && (
              <td class="pick">
                <input
                  type="checkbox"
                  aria-label={`Select ${job.name} ${job.id}`}
                  checked={selected.has(job.id)}
                  onChange={() => toggle(job.id)}
                />
              </td>
            )}
            <td class="who">
              <a class="row-link line" href={href('job', { id: job.id })}>
                {job.name}
              </a>
              <div class="line mono muted">{job.id}</div>
            </td>
            <td class="state">
              <Badge state={job.state} />
              {job.attempt > 1 && <div class="muted small">attempt {job.attempt}</div>}
            </td>
            <td class="what">
              <div class="args">
                {job.flow && (
                  <a class="tag" href={href('flow', { id: job.flow })}>
                    <Icon name="flow" />
                    flow
                  </a>
                )}
                {job.tags.slice(0, 2).map((tag) => (
                  <a class="tag line" href={href('jobs', { ...route.value.query, tag })}>
                    {tag}
                  </a>
                ))}
                <span class="line mono" title={job.preview}>
                  {job.preview}
                </span>
              </div>
              <Remark job={job} />
            </td>
            <td class="where">
              <div class="line">{job.queue}</div>
              <div class="line muted small">{job.node}</div>
            </td>
            <td class="when">
              <When job={job} />
            </td>
            <RowActions job={job} />
          </tr>
        ))}
      </tbody>
    </table>
  );
}
