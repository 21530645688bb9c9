// What has happened to a job: its error, its steps and its failed attempts.
import type { VNode } from 'preact';
import type { JobView, Serialized } from '../../views.ts';
import { durationBetween, duration, plural } from '../lib/format.ts';
import { Badge, Card, Time } from '../components/basics.tsx';

type Job = Serialized<JobView>;

export function LastError({ error: { name, message, stack, code } }: { error: NonNullable<Job['lastError']> }): VNode {
  const lines = stack?.split('\n') ?? [];
  // A stack starts by repeating the message.
  const firstFrame = lines.findIndex((line) => /^\s+at /.test(line));
  const frames = lines.slice(Math.max(0, firstFrame));
  return (
    <Card title="Last error" aside={code !== undefined && <code class="line">{code}</code>}>
      <p class="error-message">
        <strong>{name}:</strong> {message}
      </p>
      {frames.length > 0 && stack !== `${name}: ${message}` && (
        <pre class="code stack" tabIndex={0} aria-label="Stack">
          {frames.map((frame) => (
            <div class={/node_modules|node:/.test(frame) ? 'muted' : undefined}>{frame.trim()}</div>
          ))}
        </pre>
      )}
    </Card>
  );
}

export function Steps({ job: { steps, earlierSteps } }: { job: Job }): VNode {
  const longest = Math.max(1, ...steps.map((step) => step.durationMs ?? 0));
  return (
    <Card
      title="Steps"
      aside={earlierSteps > 0 && <span class="muted">after {plural(earlierSteps, 'earlier step')}</span>}
    >
      <ol class="timeline">
        {steps.map(({ label, state, startedAt, durationMs, error, preview, wait, until }) => (
          <li class={wait && state === 'running' ? 'waiting' : state}>
            <div>
              <strong class="line">{label}</strong>
              {state !== 'completed' && <Badge state={wait ? 'waiting' : state} />}
              <span class="took">
                {durationMs === undefined ? (
                  <Time at={startedAt} />
                ) : (
                  [<i style={{ width: `${(durationMs / longest) * 96}px` }} />, <span>{duration(durationMs)}</span>]
                )}
              </span>
            </div>
            {until && state === 'running' && (
              <p class="muted">
                {wait === 'sleep' ? 'Wakes' : 'Times out'} <Time at={until} />
              </p>
            )}
            {error ? <p class="remark">{error}</p> : preview && <p class="mono muted">{preview}</p>}
          </li>
        ))}
      </ol>
    </Card>
  );
}

export function Attempts({ job: { attempts } }: { job: Job }): VNode {
  return (
    <Card title="Failed attempts">
      <ol class="timeline">
        {attempts.toReversed().map(({ attempt, node, startedAt, finishedAt, error }) => (
          <li class="failed">
            <div>
              <strong>Attempt {attempt}</strong>
              <span class="line muted">
                on {node}, ran {durationBetween(startedAt, finishedAt)}
              </span>
              <span class="took">
                <Time at={finishedAt} />
              </span>
            </div>
            <p>{error}</p>
          </li>
        ))}
      </ol>
    </Card>
  );
}
