// Gauges of the jobs and nodes in storage, read afresh for each scrape.
import { Gauge, Registry } from 'prom-client';
import { JOB_STATES } from '../../core/index.ts';
import type { Counts, Monitor } from '../../monitor/index.ts';
import { BoundedPairs, labelValue, MAX_SERIES, OTHER } from './labels.ts';
import type { Metrics } from './source.ts';

const total = (counts: Counts): number => JOB_STATES.reduce((sum, state) => sum + counts[state], 0);

/** The largest `MAX_SERIES` entries get a series each. The rest share the label `OTHER`, so the total stays right. */
function setCounts(gauge: Gauge, store: string, label: string, entries: Array<[string, Counts]>): void {
  for (const [rank, [key, counts]] of entries.toSorted(([, a], [, b]) => total(b) - total(a)).entries()) {
    const value = rank < MAX_SERIES ? labelValue(key) : OTHER;
    for (const state of JOB_STATES) gauge.inc({ store, [label]: value, state }, counts[state]);
  }
}

/** `store` is the same for nodes that share a storage, so that a query can count its jobs once. */
export async function readBacklog(monitor: Monitor, store: string): Promise<Metrics> {
  const [counts, byName, queues, overrides, oldest, nodes] = await Promise.all([
    monitor.counts(),
    monitor.counts({ by: 'name' }),
    monitor.queues(),
    monitor.overrides(),
    monitor.oldestReady(),
    monitor.nodes(),
  ]);
  const registry = new Registry();
  const gauge = (name: string, help: string, ...labels: string[]): Gauge =>
    new Gauge({ name, help, labelNames: ['store', ...labels], registers: [registry] });

  const jobs = gauge('jr_jobs', 'Stored jobs.', 'state');
  for (const state of JOB_STATES) jobs.set({ store, state }, counts[state]);
  const jobsByName = gauge('jr_jobs_by_name', 'Stored jobs, by job name.', 'name', 'state');
  setCounts(jobsByName, store, 'name', Object.entries(byName));
  const byQueue = queues.map((queue): [string, Counts] => [queue.name, queue.counts]);
  const jobsByQueue = gauge('jr_jobs_by_queue', 'Stored jobs, by queue.', 'queue', 'state');
  setCounts(jobsByQueue, store, 'queue', byQueue);

  const paused = gauge('jr_queue_paused', '1 for each paused queue.', 'queue');
  for (const { name } of queues.filter((queue) => queue.paused).slice(0, MAX_SERIES)) {
    paused.set({ store, queue: labelValue(name) }, 1);
  }
  const inForce = gauge('jr_overrides', 'Pauses of jobs, throttles and overridden limits in force.', 'kind', 'name');
  const labels = new BoundedPairs((_kind, name) => name);
  for (const { kind, name = '' } of overrides) inForce.inc({ store, kind, name: labels.get(kind, name) });
  const age = oldest ? Math.max(Date.now() - oldest.getTime(), 0) / 1000 : 0;
  gauge('jr_oldest_ready_job_age_seconds', 'How long the oldest ready job has waited; 0 if none.').set({ store }, age);
  gauge('jr_nodes', 'Live nodes on this storage.').set({ store }, nodes.length);
  return registry.getMetricsAsJSON();
}
