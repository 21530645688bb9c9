import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { Counts, NamesView } from '../../views.ts';
import { type Query, read } from '../lib/api.ts';
import { capitalize, count } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { updateQuery, href } from '../lib/route.ts';
import { STATE_NAMES } from '../lib/states.ts';
import type { Status } from '../lib/status.ts';
import { Icon } from '../components/icon.tsx';

function SearchBox({ search = '' }: { search?: string }): VNode {
  const [text, setText] = useState(search);
  useLayoutEffect(() => setText((typed) => (typed.trim() === search ? typed : search)), [search]);
  useEffect(() => {
    const timer = setTimeout(() => text.trim() !== search && updateQuery({ search: text.trim() }), 300);
    return () => clearTimeout(timer);
  }, [text]);
  return (
    <label class="search">
      <Icon name="search" />
      <input
        type="search"
        aria-label="Search jobs"
        placeholder="Search id, name, tag, args or error"
        maxLength={256}
        spellcheck={false}
        autocapitalize="off"
        value={text}
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <kbd class="wide-only">/</kbd>
    </label>
  );
}

function Choice({ field, value = '', choices }: { field: string; value?: string; choices: string[] }): VNode {
  return (
    <select
      aria-label={capitalize(field)}
      class={value ? 'set' : undefined}
      value={value}
      onChange={(event) => updateQuery({ [field]: event.currentTarget.value })}
    >
      <option value="">Any {field}</option>
      {[...new Set([...choices, value])]
        .filter(Boolean)
        .toSorted()
        .map((choice) => (
          <option key={choice} value={choice}>
            {choice}
          </option>
        ))}
    </select>
  );
}

/** The counts for the state tabs. Undefined for a filter that storage keeps no counts for. */
function tabCounts({ name, queue, node, tag, search }: Query, status: Status, names: NamesView): Counts | undefined {
  if (node || tag || search || (name && queue)) return undefined;
  if (name) return names.find(([each]) => each === name)?.[1];
  if (queue) return status.queues.find((each) => each.name === queue)?.counts;
  return status.counts;
}

export function JobFilters({ filter, status }: { filter: Query; status: Status }): VNode {
  const names = usePoll('names', () => read('names'), { every: 5000 }).data ?? [];
  const tabs = useRef<HTMLElement>(null);
  useLayoutEffect(
    () => tabs.current!.querySelector('[aria-current]')?.scrollIntoView({ block: 'nearest', inline: 'center' }),
    [filter.state],
  );

  const { name, queue, node, tag, search } = filter;
  const counts = tabCounts(filter, status, names);
  return (
    <>
      <nav class="tabs" aria-label="State" ref={tabs}>
        {[undefined, ...STATE_NAMES].map((state) => (
          <a
            class={state}
            href={href('jobs', { ...filter, state })}
            aria-current={state === filter.state ? 'page' : undefined}
          >
            {capitalize(state ?? 'all')}
            {state && !!counts?.[state] && <span class="tab-count">{count(counts[state])}</span>}
          </a>
        ))}
      </nav>
      <div class="filters" role="search">
        <SearchBox search={search} />
        <Choice field="name" value={name} choices={names.map(([each]) => each)} />
        <Choice field="queue" value={queue} choices={status.queues.map((each) => each.name)} />
        <Choice field="node" value={node} choices={status.nodes.map((each) => each.name)} />
        {tag && (
          <button
            class="chip"
            aria-label={`Stop filtering by the tag ${tag}`}
            onClick={() => updateQuery({ tag: undefined })}
          >
            <span class="line">{tag}</span>
            <Icon name="close" />
          </button>
        )}
      </div>
    </>
  );
}
