// What the metrics port reads from: node-source.ts for a single node, supervisor-source.ts under `--processes`.
import type { Registry } from 'prom-client';

export type Metrics = Awaited<ReturnType<Registry['getMetricsAsJSON']>>;

/** Neither method rejects. */
export interface MetricsSource {
  /** A supervisor's list repeats a metric for each of its nodes. */
  metrics(): Promise<Metrics>;
  /** The reasons that a node cannot take jobs. Empty when all are ready. */
  problems(): Promise<string[]>;
}
