// The metrics and health of all of a supervisor's nodes, gathered over IPC so that they share one port.
import { Counter, Gauge, Registry } from 'prom-client';
import type { SupervisedNode } from '../node/child.ts';
import { labelValue } from './labels.ts';
import type { MetricsSource } from './source.ts';

export function supervisorMetrics(nodes: readonly SupervisedNode[]): MetricsSource {
  return {
    async metrics() {
      const answers = await Promise.all(nodes.map(async ({ child }) => child?.ask('metrics')));
      const registry = new Registry();
      const shared = { labelNames: ['node'], registers: [registry] };
      const up = new Gauge({ name: 'jr_process_up', help: '1 if this process answered its supervisor.', ...shared });
      const restarts = new Counter({ name: 'jr_process_restarts_total', help: 'Restarts of this process.', ...shared });
      for (const [index, supervised] of nodes.entries()) {
        const node = labelValue(supervised.name);
        up.set({ node }, answers[index] ? 1 : 0);
        restarts.inc({ node }, supervised.restarts);
      }
      return [...answers.flatMap((answer) => answer ?? []), ...(await registry.getMetricsAsJSON())];
    },
    async problems() {
      const answers = nodes.map(async ({ name, child }) => {
        if (!child) return [`${name}: it is not running`];
        return (await child.ask('problems')) ?? [`${name}: it is starting, or its event loop is blocked`];
      });
      return (await Promise.all(answers)).flat();
    },
  };
}
