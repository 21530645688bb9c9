// Args and results as a tree that folds.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { ValueTree, ValueBranch } from '../../views.ts';
import { number, plural } from '../lib/format.ts';

interface Props<T> {
  name?: string;
  value: T;
  depth?: number;
}

const Key = ({ name }: { name?: string }): VNode | null =>
  name === undefined ? null : (
    <span class="name">
      <bdi>{name}</bdi>:{' '}
    </span>
  );

function Branch({ name, value: { kind, label, entries, more }, depth = 0 }: Props<ValueBranch>): VNode {
  const [open, setOpen] = useState(depth === 0 || (depth < 3 && entries.length <= 12));
  const [start, end] = kind === 'array' ? '[]' : '{}';
  const head = [<Key name={name} />, label && <span class="special">{label} </span>, start];
  const size = entries.length + more;
  if (size === 0)
    return (
      <div>
        {head}
        {end}
      </div>
    );
  return (
    <details open={open} onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>
        {head}
        {!open && [<span class="more"> {plural(size, kind === 'array' ? 'item' : 'field')} </span>, end]}
      </summary>
      {open && (
        <div class="entries">
          {entries.map((entry) => (
            <Value name={entry.key} value={entry.value} depth={depth + 1} />
          ))}
          {more > 0 && <div class="more">… {number(more)} more, not shown</div>}
        </div>
      )}
      {end}
    </details>
  );
}

export function Value({ name, value, depth }: Props<ValueTree>): VNode {
  if ('entries' in value) return <Branch name={name} value={value} depth={depth} />;
  return (
    <div class="leaf">
      <Key name={name} />
      <bdi class={value.kind}>{value.kind === 'string' ? `"${value.text}${value.more ? '' : '"'}` : value.text}</bdi>
      {value.more && <span class="more"> … {plural(value.more, 'more character')}</span>}
    </div>
  );
}
