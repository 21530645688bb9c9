// What the person on call looks for first: the backlogs that cannot move, and what failed last.
import type { Monitor } from '../monitor/index.ts';
import type { Presenter } from './presenter.ts';
import type { TroubleView } from './views.ts';

const ROWS = 3;
/** Each costs a read, so only the largest backlogs are asked why they wait. */
const NAMES_ASKED = 6;

async function holdups(monitor: Monitor): Promise<TroubleView['holdups']> {
  const backlogs = Object.entries(await monitor.counts({ by: 'name' }))
    .filter(([, { ready }]) => ready > 0)
    .toSorted(([, a], [, b]) => b.ready - a.ready);
  const reasons = await Promise.all(
    backlogs.slice(0, NAMES_ASKED).map(async ([name, { ready }]) => {
      const blocked = (await monitor.list({ state: 'ready', name, limit: 1 })).jobs[0]?.blocked;
      return blocked ? [{ name, ready, message: blocked.message }] : [];
    }),
  );
  return reasons.flat().slice(0, ROWS);
}

export async function troubleView(monitor: Monitor, presenter: Presenter): Promise<TroubleView> {
  const [held, failed] = await Promise.all([holdups(monitor), monitor.list({ state: 'failed', limit: ROWS })]);
  return { holdups: held, failures: failed.jobs.map((job) => presenter.row(job)) };
}
