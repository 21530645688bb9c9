// Counters and histograms for what is counted at each job. Those of prom-client check and hash their labels at every
// call, which costs several times what a node spends on a job.
import type { Metrics } from './source.ts';

export type Labels = Record<string, string>;
export type Sample = { metricName?: string; labels: Record<string, string | number>; value: number };

/** A metric in the form that prom-client reports its own in. Its types have an enum where its values have a string. */
export function metric(type: 'counter' | 'histogram', name: string, help: string, values: Sample[]): Metrics[number] {
  return { type, name, help, values, aggregator: 'sum' } as unknown as Metrics[number];
}

export class Histogram {
  readonly #bounds: readonly number[];
  /** One for each bound, and one for the values above them all. */
  readonly #counts: Float64Array;
  #sum = 0;

  constructor(bounds: readonly number[]) {
    this.#bounds = bounds;
    this.#counts = new Float64Array(bounds.length + 1);
  }

  observe(value: number): void {
    let bucket = 0;
    while (bucket < this.#bounds.length && value > this.#bounds[bucket]!) bucket++;
    this.#counts[bucket]!++;
    this.#sum += value;
  }

  /** None until it has a value. */
  samples(name: string, labels: Labels): Sample[] {
    let total = 0;
    const buckets = Array.from(this.#counts, (count, bucket) => {
      total += count;
      return { metricName: `${name}_bucket`, labels: { le: this.#bounds[bucket] ?? '+Inf', ...labels }, value: total };
    });
    if (total === 0) return [];
    const sum = { metricName: `${name}_sum`, labels, value: this.#sum };
    return [...buckets, sum, { metricName: `${name}_count`, labels, value: total }];
  }
}
