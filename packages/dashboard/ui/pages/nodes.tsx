import type { VNode } from 'preact';
import { now } from '../lib/api.ts';
import { number, percent, plural, coarseDuration } from '../lib/format.ts';
import { href } from '../lib/route.ts';
import type { Status } from '../lib/status.ts';
import { Card, Empty, Facts, Meter, PageHead, Time } from '../components/basics.tsx';

function NodeCard({ node }: { node: Status['nodes'][number] }): VNode {
  const { name, running, concurrency, queues, jobs } = node;
  const load = running / concurrency;
  return (
    <Card title={name} aside={<a href={href('jobs', { state: 'running', node: name })}>Running jobs</a>}>
      <div class="body load">
        <p>
          <b>{number(running)}</b> <span class="muted">of {plural(concurrency, 'slot')} in use</span>
          <span>{percent(load)}</span>
        </p>
        <Meter fraction={load} label={`Load of ${name}`} tone={load >= 0.9 ? 'retrying' : 'running'} />
      </div>
      <Facts
        items={[
          ['Host', node.host],
          ['Process', node.pid],
          ['Listens on', node.address],
          ['Up for', coarseDuration(now() - Date.parse(node.startedAt))],
          ['Last seen', <Time at={node.seenAt} />],
          [
            'Queues',
            queues?.map((queue) => (
              <a class="tag" href={href('jobs', { queue })}>
                {queue}
              </a>
            )) ?? 'all',
          ],
        ]}
      />
      <details class="body defines">
        <summary>Defines {plural(jobs.length, 'job')}</summary>
        {jobs.toSorted().map((job) => (
          <a class="tag" href={href('jobs', { name: job })}>
            {job}
          </a>
        ))}
      </details>
    </Card>
  );
}

export function NodesPage({ status: { nodes } }: { status: Status }): VNode {
  const sorted = nodes.toSorted((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }));
  return (
    <>
      <PageHead title="Nodes" />
      {nodes.length === 0 ? (
        <div class="card">
          <Empty icon="nodes" title="No node is running">
            <p>Nodes run your jobs. Start one beside your job directory:</p>
            <code>npx jr-node --name worker_1</code>
          </Empty>
        </div>
      ) : (
        <div class="columns fill">
          {sorted.map((node) => (
            <NodeCard key={node.id} node={node} />
          ))}
        </div>
      )}
    </>
  );
}
