import type { VNode } from 'preact';
import { changeQueue } from '../lib/actions.ts';
import { readOnly } from '../lib/api.ts';
import { capitalize } from '../lib/format.ts';
import { href } from '../lib/route.ts';
import type { Status } from '../lib/status.ts';
import { Badge, CountLink, Empty, PageHead } from '../components/basics.tsx';
import { Icon } from '../components/icon.tsx';

const COLUMNS = ['running', 'ready', 'scheduled', 'waiting', 'retrying', 'paused', 'failed'] as const;

export function QueuesPage({ status: { queues, nodes } }: { status: Status }): VNode {
  return (
    <>
      <PageHead title="Queues" />
      <div class="card scroll">
        {queues.length === 0 ? (
          <Empty icon="queues" title="No queues">
            <p>A queue shows here while it holds a job or is paused.</p>
          </Empty>
        ) : (
          <table class="figures queues" aria-label="Queues">
            <thead>
              <tr>
                <th>Queue</th>
                <th>Nodes</th>
                {COLUMNS.map((state) => (
                  <th>{capitalize(state)}</th>
                ))}
                {!readOnly && (
                  <th>
                    <span class="unseen">Actions</span>
                  </th>
                )}
              </tr>
            </thead>
            <tbody>
              {queues
                .toSorted((a, b) => a.name.localeCompare(b.name))
                .map(({ name, paused, counts }) => {
                  const working = nodes.filter((node) => node.queues?.includes(name) ?? true).length;
                  const verb = paused ? 'Resume' : 'Pause';
                  return (
                    <tr key={name}>
                      <th scope="row">
                        <div class="args">
                          <a class="row-link line" href={href('jobs', { queue: name })}>
                            {name}
                          </a>
                          {paused && <Badge state="paused" />}
                        </div>
                      </th>
                      <td data-label="Nodes" class={working ? undefined : 'error-text'}>
                        {working || 'none'}
                      </td>
                      {COLUMNS.map((state) => (
                        <td data-label={capitalize(state)}>
                          <CountLink value={counts[state]} state={state} filter={{ queue: name }} />
                        </td>
                      ))}
                      {!readOnly && (
                        <td class="row-actions">
                          <button aria-label={`${verb} ${name}`} onClick={() => changeQueue(name, !paused)}>
                            <Icon name={paused ? 'resume' : 'pause'} />
                            {verb}
                          </button>
                        </td>
                      )}
                    </tr>
                  );
                })}
            </tbody>
          </table>
        )}
      </div>
    </>
  );
}
