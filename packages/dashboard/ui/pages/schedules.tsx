import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { read, readOnly } from '../lib/api.ts';
import { fullTime, number } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { href } from '../lib/route.ts';
import { Badge, Empty, PageHead, Pending, Time } from '../components/basics.tsx';
import { recurrence, RowActions } from '../components/job-widgets.tsx';

const PAGE = 100;

export function SchedulesPage(): VNode {
  const polled = usePoll('schedules', () => read('schedules'));
  const [limit, setLimit] = useState(PAGE);
  // By name and not by next run, or the rows would change places under the pointer.
  const schedules = polled.data?.toSorted((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id));
  return (
    <>
      <PageHead title="Schedules" />
      {!schedules && <Pending {...polled} />}
      {schedules?.length === 0 && (
        <div class="card">
          <Empty icon="schedules" title="No recurring jobs">
            <p>Declare one when your app starts:</p>
            <code>{"await JR.schedule('nightly', 'report', {}, { cron: '0 3 * * *' })"}</code>
          </Empty>
        </div>
      )}
      {!!schedules?.length && (
        <div class="card">
          <table class="jobs stacked" aria-label="Schedules">
            <thead>
              <tr>
                <th class="who">Job</th>
                <th class="state">State</th>
                <th>Repeats</th>
                <th class="where">Last run</th>
                <th class="when next">Next run</th>
                {!readOnly && (
                  <th class="row-actions">
                    <span class="unseen">Actions</span>
                  </th>
                )}
              </tr>
            </thead>
            <tbody>
              {schedules.slice(0, limit).map((job) => (
                <tr key={job.id}>
                  <td class="who">
                    <a class="row-link line" href={href('job', { id: job.id })}>
                      {job.name}
                    </a>
                    <div class="line mono muted">{job.id}</div>
                  </td>
                  <td class="state">
                    <Badge state={job.state} />
                  </td>
                  <td class="what">
                    {recurrence(job)}
                    {job.error && (
                      <div class="line remark failed" title={job.error}>
                        {job.error}
                      </div>
                    )}
                  </td>
                  <td class="where muted">{job.startedAt ? <Time at={job.startedAt} /> : 'not yet'}</td>
                  <td class="when">
                    {job.paused ? 'paused' : <Time at={job.nextRunAt} />}
                    {!job.paused && <div class="muted small">{fullTime(job.nextRunAt)}</div>}
                  </td>
                  <RowActions job={job} />
                </tr>
              ))}
            </tbody>
          </table>
          {schedules.length > limit && (
            <footer>
              <span class="muted">
                {number(limit)} of {number(schedules.length)}
              </span>
              <button onClick={() => setLimit(limit + PAGE)}>Show more</button>
            </footer>
          )}
        </div>
      )}
    </>
  );
}
