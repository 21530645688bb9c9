import type { VNode } from 'preact';
import type { BulkAction, JobView, Serialized, ValueTree } from '../../views.ts';
import { changeJob } from '../lib/actions.ts';
import { read, readOnly } from '../lib/api.ts';
import { durationBetween, capitalize, fullTime, number } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { navigate, href } from '../lib/route.ts';
import { STATES } from '../lib/states.ts';
import { Badge, Card, Empty, Facts, Notice, PageHead, Pending, Time } from '../components/basics.tsx';
import { FlowGraph } from '../components/flow-graph.tsx';
import { ActionButton, ProgressBar, recurrence } from '../components/job-widgets.tsx';
import { Value } from '../components/value.tsx';
import { Attempts, LastError, Steps } from './job-timeline.tsx';

type Job = Serialized<JobView>;

const jobLink = (id: string): VNode => (
  <a class="mono" href={href('job', { id })}>
    {id}
  </a>
);
const listLink = (field: string, value?: string): VNode | undefined =>
  value ? <a href={href('jobs', { [field]: value })}>{value}</a> : undefined;
const time = (at?: string): VNode | undefined =>
  at ? (
    <span>
      <Time at={at} />
      <span class="muted small block">{fullTime(at)}</span>
    </span>
  ) : undefined;

function Details({ job }: { job: Job }): VNode {
  const { startedAt, finishedAt, state } = job;
  const ended = state === 'completed' || state === 'failed' || state === 'cancelled';
  return (
    <Card title="Details">
      <Facts
        items={[
          ['Id', <span class="mono select-all">{job.id}</span>],
          ['Queue', listLink('queue', job.queue)],
          ['Priority', job.priority],
          ['Attempt', job.attempt || 'not started'],
          ['Crashes', job.crashes || undefined],
          ['Node', listLink('node', job.node)],
          ['Group', job.group],
          [
            'Tags',
            job.tags.length > 0 &&
              job.tags.map((tag) => (
                <a class="tag" href={href('jobs', { tag })}>
                  {tag}
                </a>
              )),
          ],
          ['Repeats', recurrence(job)],
          ['Parent', job.parent && jobLink(job.parent)],
          [
            'Needs',
            job.needs.length > 0 && [job.needs.map(jobLink), job.moreNeeds > 0 && `and ${number(job.moreNeeds)} more`],
          ],
          ['Children', job.children > 0 && `${number(job.children)} unfinished`],
          ['Messages', job.unreadMessages && `${number(job.unreadMessages)} unread`],
          ['Enqueued', time(job.enqueuedAt)],
          ['Started', time(startedAt)],
          ['Ended', ended && time(finishedAt)],
          ['Ran for', ended && startedAt && finishedAt && durationBetween(startedAt, finishedAt)],
          ['Due', time(job.runAt)],
        ]}
      />
    </Card>
  );
}

function ValueCard({ title, value }: { title: string; value: ValueTree }): VNode {
  return (
    <Card title={title}>
      <div class="code value" tabIndex={0}>
        <Value value={value} />
      </div>
    </Card>
  );
}

function FlowCard({ id, current }: { id: string; current: string }): VNode | null {
  const { data } = usePoll(id, () => read('flow', { id }));
  if (!data?.jobs.length) return null;
  return (
    <Card title="Flow" aside={<a href={href('flow', { id })}>Open</a>}>
      <FlowGraph flow={data} current={current} />
    </Card>
  );
}

function Missing({ id }: { id?: string }): VNode {
  return (
    <>
      <PageHead title="Job" />
      <div class="card">
        <Empty icon="search" title="No such job">
          <p>
            <code>{id}</code> is not stored. By default, a job is removed as soon as it completes or is cancelled.
          </p>
          <a class="button" href={href('jobs')}>
            See all jobs
          </a>
        </Empty>
      </div>
    </>
  );
}

export function JobPage({ id }: { id?: string }): VNode {
  const polled = usePoll(id ?? '', () => read('job', { id }), { every: 1000 });
  const { data: job, error } = polled;
  const gone = error?.status === 404;
  if (!job) return gone ? <Missing id={id} /> : <Pending {...polled} />;

  const change = async (action: BulkAction): Promise<void> => {
    if ((await changeJob(action, job)) && action === 'destroy') navigate('jobs', { state: job.state });
  };
  return (
    <>
      <PageHead title={job.name} badge={<Badge state={job.state} />}>
        {!readOnly &&
          !gone &&
          STATES[job.state].actions.map((action) => (
            <ActionButton key={action} action={action} onClick={() => change(action)} />
          ))}
      </PageHead>
      {gone && (
        <Notice tone="cancelled" title="This job has ended and been removed.">
          Below is how it was last seen.
        </Notice>
      )}
      {error?.status === 500 && (
        <Notice tone="failed" title="This job can no longer be read.">
          {error.message}
        </Notice>
      )}
      {!gone && job.blocked && (
        <Notice tone={job.state === 'waiting' ? 'waiting' : 'retrying'} title="Held up:">
          {capitalize(job.blocked.message)}
        </Notice>
      )}
      {!gone && job.state === 'paused' && (
        <Notice tone="paused" title="Paused:">
          {job.pauseReason ?? 'it waits to be resumed.'}
        </Notice>
      )}
      <div class="columns job">
        <div>
          {job.progress && (
            <Card
              title="Progress"
              aside={job.progress.fraction !== undefined && <span class="line mono muted">{job.progress.text}</span>}
            >
              <div class="body">
                <ProgressBar progress={job.progress} />
              </div>
            </Card>
          )}
          {job.lastError && <LastError error={job.lastError} />}
          <ValueCard title="Args" value={job.args} />
          {job.result && <ValueCard title="Result" value={job.result} />}
          {job.steps.length > 0 && <Steps job={job} />}
          {job.attempts.length > 0 && <Attempts job={job} />}
        </div>
        <Details job={job} />
      </div>
      {job.flow && <FlowCard id={job.flow} current={job.id} />}
    </>
  );
}
