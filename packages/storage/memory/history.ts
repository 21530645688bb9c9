// Tallies of runs by minute and by hour, for the monitor's charts.
import type { Resolution, Tally } from '../contract.ts';
import { addTally, BUCKET, emptyTally, HISTORY_LIFE } from '../rules.ts';

const RESOLUTIONS = ['minute', 'hour'] as const;

export class History {
  readonly #buckets: Record<Resolution, Map<number, Map<string, Tally>>> = { minute: new Map(), hour: new Map() };

  add(tally: Tally, now: number): void {
    for (const resolution of RESOLUTIONS) {
      const bucket = this.#bucket(resolution, now);
      bucket.set(tally.name, addTally(bucket.get(tally.name) ?? emptyTally(tally.name), tally));
    }
  }

  read(resolution: Resolution, times: number[]): Tally[][] {
    return times.map((at) => Array.from(this.#buckets[resolution].get(at)?.values() ?? [], (tally) => ({ ...tally })));
  }

  #bucket(resolution: Resolution, now: number): Map<string, Tally> {
    const buckets = this.#buckets[resolution];
    const at = now - (now % BUCKET[resolution]);
    if (!buckets.has(at)) {
      for (const old of buckets.keys()) {
        if (old + BUCKET[resolution] + HISTORY_LIFE > now) break;
        buckets.delete(old);
      }
      buckets.set(at, new Map());
    }
    return buckets.get(at)!;
  }
}
