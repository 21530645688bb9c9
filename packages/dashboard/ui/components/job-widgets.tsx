// What several pages show of a job.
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

/** The one time that matters most in its state. */
export function When({ job }: { job: Row }): VNode {
  const due = job.state === 'scheduled' || job.state === 'retrying';
  const ended = job.state === 'completed' || job.state === 'failed' || job.state === 'cancelled';
  const [verb, at] =
    due && job.runAt
      ? ['due', job.runAt]
      : ended && job.finishedAt
        ? ['ended', job.finishedAt]
        : job.state === 'running' && job.startedAt
          ? ['started', job.startedAt]
          : ['enqueued', job.enqueuedAt];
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
