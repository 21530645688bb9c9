import type { VNode } from 'preact';
import { read } from '../lib/api.ts';
import { number, plural } from '../lib/format.ts';
import { usePoll } from '../lib/poll.ts';
import { STATE_NAMES } from '../lib/states.ts';
import { Card, Empty, Notice, PageHead, Pending } from '../components/basics.tsx';
import { FlowGraph } from '../components/flow-graph.tsx';

export function FlowPage({ id }: { id?: string }): VNode {
  const polled = usePoll(id ?? '', () => read('flow', { id }), { every: 1000 });
  const flow = polled.data;
  if (!flow) return <Pending {...polled} />;
  const legend = STATE_NAMES.map((state) => {
    const { length } = flow.jobs.filter((job) => job.state === state);
    return (
      length > 0 && (
        <span class={`key ${state}`}>
          {number(length)} {state}
        </span>
      )
    );
  });
  return (
    <>
      <PageHead title="Flow" badge={<span class="line mono muted">{flow.id}</span>} />
      {flow.truncated && (
        <Notice tone="waiting" title="This flow is too large to draw whole.">
          These are {number(flow.jobs.length)} of its jobs.
        </Notice>
      )}
      {flow.jobs.length > 0 ? (
        <Card title={plural(flow.jobs.length, 'job')} aside={<div class="legend">{legend}</div>}>
          <FlowGraph flow={flow} />
        </Card>
      ) : (
        <div class="card">
          <Empty icon="flow" title="No job of this flow is stored">
            <p>By default, a job is removed once it has completed and no other job needs its result.</p>
          </Empty>
        </div>
      )}
    </>
  );
}
