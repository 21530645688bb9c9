// The overview's two triage cards: the backlogs that are held up, and the latest failures.
import type { ComponentChildren, VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { State } from '../../views.ts';
import { read } from '../lib/api.ts';
import { capitalize, count } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { href } from '../lib/route.ts';
import { Time } from '../components/basics.tsx';
import { Icon } from '../components/icon.tsx';

interface Line {
  link: string;
  name: string;
  text: string;
  aside: ComponentChildren;
}

function TriageCard({
  title,
  state,
  emptyText,
  lines,
}: {
  title: string;
  state: State;
  emptyText: string;
  lines?: Line[];
}): VNode {
  return (
    <section class="card triage" aria-label={title}>
      <header>
        <h2>{title}</h2>
        <a href={href('jobs', { state })}>All {state} jobs</a>
      </header>
      {lines?.length === 0 ? (
        <p class="muted">
          <Icon name="check" />
          {emptyText}
        </p>
      ) : (
        <ul>
          {lines?.map(({ link, name, text, aside }) => (
            <li key={link}>
              <a href={link}>
                <b class="line">{name}</b>
                <span class={`line remark ${state === 'failed' ? 'failed' : 'retrying'}`} title={text}>
                  {text}
                </span>
                <span class="muted">{aside}</span>
              </a>
            </li>
          ))}
        </ul>
      )}
    </section>
  );
}

/** Refreshing stops while the mouse is over a line, so that the line cannot change just before a click. */
export function Triage(): VNode {
  const cards = useRef<HTMLDivElement>(null);
  const suspended = (): boolean => matchMedia('(hover: hover)').matches && !!cards.current?.querySelector('li:hover');
  const { data } = usePoll('trouble', () => read('trouble'), { suspended });
  return (
    <div class="columns two" ref={cards}>
      <TriageCard
        title="Held up"
        state="ready"
        emptyText="Nothing is held up"
        lines={data?.holdups.map(({ name, ready, message }) => ({
          link: href('jobs', { state: 'ready', name }),
          name,
          text: capitalize(message),
          aside: `${count(ready)} ready`,
        }))}
      />
      <TriageCard
        title="Latest failures"
        state="failed"
        emptyText="No failed jobs"
        lines={data?.failures.map(({ id, name, error = '', finishedAt }) => ({
          link: href('job', { id }),
          name,
          text: error,
          aside: finishedAt && <Time at={finishedAt} />,
        }))}
      />
    </div>
  );
}
