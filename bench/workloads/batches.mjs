import { endToEnd } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */

/** @type {WorkloadSpec} */
export const batches = {
  name: 'batches',
  about: 'Batches of 100 against single jobs, where a call takes 5 ms on one of ten connections',
  rounds: 3,
  rows: [
    { key: 'single', title: 'Single jobs, with calls of 5 ms on ten connections', unit: 'jobs/s' },
    { key: 'batched', title: 'The same in batches of 100', unit: 'jobs/s' },
    { key: 'ratio', title: 'Batches against single jobs', unit: '×', atLeast: 10 },
  ],
  async run(lab, jobs) {
    await lab.open({ writes: true });
    // Enough slots for a full batch on each connection.
    await lab.connectNode({ concurrency: 1000 });
    // The pool allows 2,000 single jobs a second, so a tenth as many take about as long.
    const single = await endToEnd(lab, Math.ceil(jobs / 10), { phase: 'single', command: 'enqueueSingleWrites' });
    const batched = await endToEnd(lab, jobs, { phase: 'batched', command: 'enqueueBatchedWrites' });
    return { single: single.rate, batched: batched.rate, ratio: batched.rate / single.rate };
  },
};
