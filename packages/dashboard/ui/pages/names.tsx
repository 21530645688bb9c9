// The overview's table of job names.
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { HistoryFigures, HistoryView } from '../../views.ts';
import { read } from '../lib/api.ts';
import { capitalize, count, duration, percent } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { href, route } from '../lib/route.ts';
import { CountLink } from '../components/basics.tsx';

const COLUMNS = ['running', 'ready', 'retrying', 'failed'] as const;
const COLLAPSED_ROWS = 15;

export const runsOf = ({ completed, failed, retried }: HistoryFigures): number => completed + failed + retried;

/** Each job name: how it stands now, and how it did over the charted range. */
export function NamesTable({ history, only }: { history: HistoryView['byName']; only?: string }): VNode | null {
  const counts = new Map(usePoll('names', () => read('names')).data);
  const [all, showAll] = useState(false);
  const figures = new Map(history);
  const runs = (name: string): number => (figures.has(name) ? runsOf(figures.get(name)!) : 0);
  const names = [...new Set([...counts.keys(), ...figures.keys()])]
    .filter((name) => !only || name === only)
    .toSorted((a, b) => runs(b) - runs(a) || a.localeCompare(b));
  if (names.length === 0) return null;
  // The "Show all" button is as tall as a few rows, so collapse only if that hides more rows than it costs.
  const collapsed = !all && names.length > COLLAPSED_ROWS + 3;
  return (
    <div class="card">
      <div class="scroll">
        <table class="figures" aria-label="Jobs by name">
          <thead>
            <tr>
              <th>Job</th>
              {COLUMNS.map((state) => (
                <th>{capitalize(state)}</th>
              ))}
              <th>Runs</th>
              <th>Errors</th>
              <th>Mean wait</th>
              <th>Mean run</th>
            </tr>
          </thead>
          <tbody>
            {names.slice(0, collapsed ? COLLAPSED_ROWS : undefined).map((name) => {
              const past = runs(name) > 0 ? figures.get(name) : undefined;
              const errors = past && (past.failed + past.retried) / runs(name);
              return (
                <tr key={name}>
                  <th scope="row">
                    <a
                      class="row-link line"
                      title="Chart only this job"
                      href={href('', { ...route.value.query, name })}
                    >
                      {name}
                    </a>
                  </th>
                  {COLUMNS.map((state) => (
                    <td>
                      <CountLink value={counts.get(name)?.[state] ?? 0} state={state} filter={{ name }} />
                    </td>
                  ))}
                  <td>{count(runs(name))}</td>
                  <td class={!errors ? 'zero' : errors >= 0.1 ? 'error-text' : undefined}>
                    {past ? percent(errors!) : '–'}
                  </td>
                  <td>{past ? duration(past.meanWaitMs) : '–'}</td>
                  <td>{past ? duration(past.meanRunMs) : '–'}</td>
                </tr>
              );
            })}
          </tbody>
        </table>
      </div>
      {collapsed && (
        <footer>
          <button onClick={() => showAll(true)}>Show all {names.length} names</button>
        </footer>
      )}
    </div>
  );
}
