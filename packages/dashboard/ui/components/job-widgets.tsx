// Components that show one aspect of a job, for the lists and the job's own page.
import type { VNode } from 'preact';
import type { BulkAction } from '../../views.ts';
import { changeJob } from '../lib/actions.ts';
import { readOnly, type Row } from '../lib/api.ts';
import { percent, coarseDuration } from '../lib/format.ts';
import { ACTIONS, STATES } from '../lib/states.ts';
import { Meter, Time } from './basics.tsx';
import { Icon } from './icon.tsx';

export function ActionButton({
  action,
  suffix = '',
  onClick,
}: {
  action: BulkAction;
  suffix?: string;
  onClick: () => void;
}): VNode {
  return (
    <button class={action === 'destroy' ? 'destructive' : undefined} onClick={onClick}>
      <Icon name={action} />
      {ACTIONS[action].label}
      {suffix}
    </button>
  );
}

export function RowActions({ job }: { job: Row }): VNode | null {
  if (readOnly) return null;
  return (
    <td class="row-actions">
      {STATES[job.state].actions.map((action) => (
        <button
          key={action}
          class="quiet square"
          title={ACTIONS[action].label}
          aria-label={`${ACTIONS[action].label} ${job.name} ${job.id}`}
          onClick={() => changeJob(action, job)}
        >
          <Icon name={action} />
        </button>
      ))}
    </td>
  );
}

export function ProgressBar({ progress: { fraction, text } }: { progress: NonNullable<Row['progress']> }): VNode {
  if (fraction === undefined) return <div class="line mono muted">{text}</div>;
  return (
    <div class="progress" title={text}>
      <Meter fraction={fraction} label="Progress" />
      <span>{percent(fraction)}</span>
    </div>
  );
}

function keyTime({ state, runAt, finishedAt, startedAt, enqueuedAt }: Row): { verb: string; at: string } {
  const due = state === 'scheduled' || state === 'retrying';
  const ended = state === 'completed' || state === 'failed' || state === 'cancelled';
  if (due && runAt) return { verb: 'due', at: runAt };
  if (ended && finishedAt) return { verb: 'ended', at: finishedAt };
  if (state === 'running' && startedAt) return { verb: 'started', at: startedAt };
  return { verb: 'enqueued', at: enqueuedAt };
}

/** The time that matters most for a job in its state, as in "due in 5m". */
export function When({ job }: { job: Row }): VNode {
  const { verb, at } = keyTime(job);
  return (
    <>
      <span class="muted">{verb}</span> <Time at={at} />
    </>
  );
}

export function recurrence({ cron, tz, period }: Row): VNode | undefined {
  if (cron)
    return (
      <span>
        <code>{cron}</code> <span class="muted">{tz ?? 'UTC'}</span>
      </span>
    );
  return period ? <span>every {period < 1 ? `${period}s` : coarseDuration(period * 1000)}</span> : undefined;
}
