// Counters and histograms of the attempts that this node has run, fed by its events.
import { Counter, Histogram, type Registry } from 'prom-client';
import { JR } from '../../job-reactor/index.ts';
import { BoundedPairs } from './labels.ts';

const OUTCOMES = ['completed', 'retrying', 'paused', 'failed', 'cancelled'] as const;
const SECONDS_BUCKETS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60, 300, 1800, 3600];
const MEASURE_BUCKETS = [1, 10, 100, 1e3, 1e4, 1e5, 1e6];

export function countRuns(registry: Registry): void {
  const registers = [registry];
  const histogram = (name: string, help: string, secondLabel: string, buckets: number[]): Histogram =>
    new Histogram({ name, help, labelNames: ['name', secondLabel], buckets, registers });

  const attempts = new Counter({
    name: 'jr_attempts_total',
    help: 'Attempts that ended on this node, by the state that they left the job in.',
    labelNames: ['name', 'queue', 'outcome'],
    registers,
  });
  const wait = histogram('jr_job_wait_seconds', 'Time from ready to started.', 'queue', SECONDS_BUCKETS);
  const run = histogram('jr_job_run_seconds', 'Time that an attempt ran for.', 'queue', SECONDS_BUCKETS);
  const measure = histogram('jr_job_measure', 'Figures given to ctx.measure.', 'label', MEASURE_BUCKETS);

  const jobs = new BoundedPairs((name, queue) => {
    // Each series starts at 0, because Prometheus's `rate()` would miss the first failure in a series that began at 1.
    for (const outcome of OUTCOMES) attempts.inc({ name, queue, outcome }, 0);
    return { name, queue };
  });
  const measures = new BoundedPairs((name, label) => ({ name, label }));

  for (const outcome of OUTCOMES) {
    JR.on(`job:${outcome}`, ({ name, queue, waitMs, runMs }) => {
      const labels = jobs.get(name, queue);
      attempts.inc({ name: labels.name, queue: labels.queue, outcome });
      wait.observe(labels, Math.max(waitMs, 0) / 1000);
      run.observe(labels, runMs / 1000);
    });
  }
  JR.on('job:measured', ({ name, label, value }) => {
    if (Number.isFinite(value)) measure.observe(measures.get(name, label), value);
  });
}
