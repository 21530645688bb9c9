import type { ComponentChildren, VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { State } from '../../views.ts';
import { read } from '../lib/api.ts';
import { capital, count } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { href } from '../lib/route.ts';
import { Time } from '../parts/basics.tsx';
import { Icon } from '../parts/icon.tsx';

interface Line {
  link: string;
  name: string;
  text: string;
  aside: ComponentChildren;
}

function Digest({ title, state, calm, lines }: { title: string; state: State; calm: string; lines?: Line[] }): VNode {
  return (
    <section class="card digest" aria-label={title}>
      <header>
        <h2>{title}</h2>
        <a href={href('jobs', { state })}>All {state} jobs</a>
      </header>
      {lines?.length === 0 ? (
        <p class="muted">
          <Icon name="check" />
          {calm}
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

/** What is stuck and why, and what failed last. The lines keep still under a mouse, so that a click finds its line. */
export function Trouble(): VNode {
  const cards = useRef<HTMLDivElement>(null);
  const hold = (): boolean => matchMedia('(hover: hover)').matches && !!cards.current?.querySelector('li:hover');
  const { data } = usePoll('trouble', () => read('trouble'), { hold });
  return (
    <div class="columns two" ref={cards}>
      <Digest
        title="Held up"
        state="ready"
        calm="Nothing is held up"
        lines={data?.holdups.map(({ name, ready, message }) => ({
          link: href('jobs', { state: 'ready', name }),
          name,
          text: capital(message),
          aside: `${count(ready)} ready`,
        }))}
      />
      <Digest
        title="Latest failures"
        state="failed"
        calm="No failed jobs"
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
