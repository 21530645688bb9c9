// The metrics and health of the node in this process.
import { collectDefaultMetrics, Gauge, Registry } from 'prom-client';
import { within } from '../../core/index.ts';
import { droppedLogLines } from '../../job-reactor/index.ts';
import type { Monitor } from '../../monitor/index.ts';
import type { NodeHealth } from '../../node/index.ts';
import { readBacklog } from './backlog.ts';
import { labelValue } from './labels.ts';
import type { Metrics, MetricsSource } from './source.ts';
import { countRuns } from './runs.ts';
import { metric } from './series.ts';

/** A scrape that waited out a Redis outage would time out, and hide the figures that show the outage. */
const STORAGE_TIMEOUT_MS = 2000;

interface ObservedNode {
  name: string;
  /** The value of the label `store`, which is the same for all nodes that share a storage. */
  store: string;
  queues: string[] | undefined;
  health(): NodeHealth;
  /** None until the node has started. */
  monitor(): Monitor | undefined;
}

export function nodeMetrics(node: ObservedNode): MetricsSource {
  const registry = new Registry();
  registry.setDefaultLabels({ node: labelValue(node.name) });
  collectDefaultMetrics({ register: registry });
  const runs = countRuns(labelValue(node.name), node.queues);
  const gauge = (name: string, help: string): Gauge => new Gauge({ name, help, registers: [registry] });
  const storageUp = gauge('jr_storage_up', '1 if storage answered during this scrape.');
  const ready = gauge('jr_node_ready', '1 if this node can take jobs.');
  const running = gauge('jr_node_running_jobs', 'Jobs that this node is running.');
  const concurrency = gauge('jr_node_concurrency', 'The most jobs that this node runs at once.');

  // Scrapes share one read, so that they do not pile up while storage is away.
  let reading: Promise<Metrics | undefined> | undefined;
  async function backlog(): Promise<Metrics | undefined> {
    const monitor = node.monitor();
    if (!monitor) return undefined;
    reading ??= readBacklog(monitor, labelValue(node.store))
      .catch(() => undefined)
      .finally(() => (reading = undefined));
    const read = reading;
    return (await within(STORAGE_TIMEOUT_MS, read)) ? read : undefined;
  }

  return {
    async metrics() {
      const stored = await backlog().catch(() => undefined);
      const health = node.health();
      storageUp.set(stored ? 1 : 0);
      ready.set(health.ready ? 1 : 0);
      running.set(health.running);
      concurrency.set(health.concurrency);
      const dropped = metric('counter', 'jr_log_lines_dropped_total', 'Log lines that stdout did not take.', [
        { labels: { node: labelValue(node.name) }, value: droppedLogLines() },
      ]);
      return [...(stored ?? []), ...runs(), dropped, ...(await registry.getMetricsAsJSON())];
    },
    async problems() {
      const health = node.health();
      return health.ready ? [] : [`${node.name}: ${health.problem}`];
    },
  };
}
