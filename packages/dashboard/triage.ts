// The data of the overview's two triage cards: the backlogs that cannot move, and the latest failures.
import type { Monitor } from '../monitor/index.ts';
import type { Presenter } from './presenter.ts';
import type { TriageView } from './views.ts';

const ROWS = 3;
/** It costs a read to learn why a backlog waits, so only the largest are looked at. */
const MAX_BACKLOGS_READ = 6;

async function blockedBacklogs(monitor: Monitor): Promise<TriageView['holdups']> {
  const backlogs = Object.entries(await monitor.counts({ by: 'name' }))
    .filter(([, { ready }]) => ready > 0)
    .toSorted(([, a], [, b]) => b.ready - a.ready);
  const reasons = await Promise.all(
    backlogs.slice(0, MAX_BACKLOGS_READ).map(async ([name, { ready }]) => {
      const blocked = (await monitor.list({ state: 'ready', name, limit: 1 })).jobs[0]?.blocked;
      return blocked ? [{ name, ready, message: blocked.message }] : [];
    }),
  );
  return reasons.flat().slice(0, ROWS);
}

export async function triageView(monitor: Monitor, presenter: Presenter): Promise<TriageView> {
  const [holdups, failed] = await Promise.all([
    blockedBacklogs(monitor),
    monitor.list({ state: 'failed', limit: ROWS }),
  ]);
  return { holdups, failures: failed.jobs.map((job) => presenter.row(job)) };
}
