import type { Registry } from 'prom-client';

export type Metrics = Awaited<ReturnType<Registry['getMetricsAsJSON']>>;

/** What the metrics port asks of a node, or of a supervisor for all its nodes. Neither call rejects. */
export interface MetricsSource {
  /** A metric may come once for each node. */
  metrics(): Promise<Metrics>;
  /** Why it cannot take jobs: none when it is ready. */
  problems(): Promise<string[]>;
}
