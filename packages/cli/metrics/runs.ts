// Counters and histograms of the attempts that this node has run, fed by its events.
import { oncePerTurn } from '../../core/index.ts';
import { JR } from '../../job-reactor/index.ts';
import { registry } from '../../node/index.ts';
import { BoundedPairs, MAX_SERIES } from './labels.ts';
import { Histogram, type Labels, metric } from './series.ts';
import type { Metrics } from './source.ts';

const OUTCOMES = ['completed', 'retrying', 'waiting', 'paused', 'failed', 'cancelled'] as const;
const SECONDS_BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60, 300, 1800, 3600];
const MEASURE_BUCKETS = [1, 10, 100, 1e3, 1e4, 1e5, 1e6];

/** Starts counting, and returns the function that reads the figures. `queues` are those that the node is limited to. */
export function countRuns(node: string, queues: string[] | undefined): () => Metrics {
  const jobs = new BoundedPairs((name, queue) => ({
    labels: { name, queue, node },
    /** In the order of `OUTCOMES`. */
    attempts: OUTCOMES.map(() => 0),
    wait: new Histogram(SECONDS_BUCKETS),
    run: new Histogram(SECONDS_BUCKETS),
  }));
  const measures = new BoundedPairs((name, label) => ({
    labels: { name, label, node },
    values: new Histogram(MEASURE_BUCKETS),
  }));

  declareDefinedJobs(jobs, queues);
  registry.listeners.add(oncePerTurn(() => declareDefinedJobs(jobs, queues)));
  for (const [index, outcome] of OUTCOMES.entries()) {
    JR.on(`job:${outcome}`, ({ name, queue, waitMs, runMs }) => {
      const series = jobs.get(name, queue);
      series.attempts[index]!++;
      series.wait.observe(Math.max(waitMs, 0) / 1000);
      series.run.observe(runMs / 1000);
    });
  }
  JR.on('job:measured', ({ name, label, value }) => {
    if (Number.isFinite(value)) measures.get(name, label).values.observe(value);
  });

  return () => [
    metric(
      'counter',
      'jr_attempts_total',
      'Attempts that ended on this node, by the state that they left the job in.',
      jobs.all.flatMap(({ labels, attempts }) =>
        OUTCOMES.map((outcome, index) => ({ labels: { ...labels, outcome }, value: attempts[index]! })),
      ),
    ),
    histograms('jr_job_wait_seconds', 'Time from ready to started.', jobs.all, 'wait'),
    histograms('jr_job_run_seconds', 'Time that an attempt ran for.', jobs.all, 'run'),
    histograms('jr_job_measure', 'Figures given to ctx.measure.', measures.all, 'values'),
  ];
}

/**
 * Starts each job's series at 0, because Prometheus's `increase()` misses the first failure in a series that begins at
 * 1. A job gets a series for each queue of the node if those fit the bound, and otherwise for its likeliest queue.
 */
function declareDefinedJobs(jobs: BoundedPairs<unknown>, queues: string[] | undefined): void {
  const allFit = queues !== undefined && queues.length * registry.jobs.size <= MAX_SERIES;
  for (const { name, defaults } of registry.jobs.values()) {
    const defaultQueue = defaults?.queue ?? 'default';
    const likeliest = !queues || queues.includes(defaultQueue) ? [defaultQueue] : queues.slice(0, 1);
    for (const queue of allFit ? queues : likeliest) jobs.declare(name, queue);
  }
}

function histograms<Field extends string>(
  name: string,
  help: string,
  series: Array<{ labels: Labels } & Record<NoInfer<Field>, Histogram>>,
  field: Field,
): Metrics[number] {
  const samples = series.flatMap((each) => each[field].samples(name, each.labels));
  return metric('histogram', name, help, samples);
}
