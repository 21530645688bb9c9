// The figures that every page shows, and the last two minutes of them for the live charts.
import type { Serialized, StatusView } from '../../views.ts';
import { now, read } from './api.ts';

export interface Sample {
  at: number;
  /** Runs ended per second, since the previous sample. */
  rate?: number;
  running: number;
  ready: number;
}

export type Status = Serialized<StatusView> & { samples: Sample[] };

const WINDOW = 120_000;
let last: { at: number; recent: Map<number, number> } | undefined;
let samples: Sample[] = [];

export async function loadStatus(): Promise<Status> {
  const status = await read('status');
  const at = now();
  const elapsed = at - (last?.at ?? 0);
  // A reading just after another, as follows an action, is too short to give a fair rate.
  if (elapsed > 900) {
    const before = elapsed < 60_000 ? last?.recent : undefined;
    const runs = status.recent.reduce(
      (sum, [minute, ended]) => sum + Math.max(0, ended - (before?.get(minute) ?? 0)),
      0,
    );
    const { running, ready } = status.counts;
    const sample = { at, rate: before && (runs * 1000) / elapsed, running, ready };
    samples = [...samples.filter((each) => each.at > at - WINDOW), sample];
    last = { at, recent: new Map(status.recent) };
  }
  return { ...status, samples };
}
