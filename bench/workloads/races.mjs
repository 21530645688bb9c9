// The same work on every system.
import { drain, endToEnd, warmUp } from './phases.mjs';

/** @import { LabOptions, NodeOptions, System, Targets, WorkloadSpec } from '../types.ts' */
/** @import { PhaseOptions } from './phases.mjs' */

/** @type {System[]} */
const ON_REDIS = ['redis', 'bullmq', 'bee-queue'];
const PLAIN_JOBS = { redis: { bullmq: 7, 'bee-queue': 3.5 } };
/** Where batching cannot help: level with bee-queue, and memory storage no slower than Redis. */
const LEVEL = { redis: { 'bee-queue': 1 }, memory: { redis: 1 } };

/**
 * @param {Pick<WorkloadSpec, 'name' | 'systems' | 'scale'> & {
 *   title: string, targets?: Targets, setup?: LabOptions, node?: Partial<NodeOptions>, send?: PhaseOptions
 * }} options
 * @returns {WorkloadSpec}
 */
function throughput({ title, targets, setup, node, send, ...workload }) {
  return {
    ...workload,
    about: title,
    rows: [{ key: 'rate', title, unit: 'jobs/s', targets }],
    async run(lab, jobs) {
      await lab.open(setup);
      await lab.connectNode(node);
      return { rate: (await endToEnd(lab, jobs, send)).rate };
    },
  };
}

/** @type {WorkloadSpec[]} */
export const main = [
  throughput({
    name: 'end-to-end',
    title: 'End to end, concurrency 100',
    targets: { ...PLAIN_JOBS, memory: { bullmq: 8 } },
  }),
  throughput({
    name: 'waiting',
    title: 'Jobs that wait 5 ms, concurrency 1,000',
    systems: ON_REDIS,
    node: { concurrency: 1000, wait: 5 },
    targets: PLAIN_JOBS,
  }),
  {
    name: 'backlog',
    about: 'Fill a backlog with no node up, weigh it, and drain it',
    systems: ON_REDIS,
    rows: [
      { key: 'fill', title: 'Fill a backlog, no node up', unit: 'jobs/s', targets: { redis: { 'bee-queue': 2 } } },
      { key: 'drain', title: 'Drain that backlog', unit: 'jobs/s', targets: { redis: { bullmq: 6, 'bee-queue': 3 } } },
      { key: 'bytes', title: 'Redis memory a waiting job', unit: 'bytes', targets: { redis: { 'bee-queue': 1 } } },
    ],
    async run(lab, jobs) {
      await lab.open();
      await lab.send('enqueue', warmUp(jobs));
      const before = await lab.redis.memory();
      const fill = await lab.measure('fill', jobs, () => lab.send('enqueue', jobs));
      const bytes = ((await lab.redis.memory()) - before) / jobs;
      const { rate } = await drain(lab, warmUp(jobs) + jobs);
      await lab.verify();
      return { fill: fill.rate, drain: rate, bytes };
    },
  },
  {
    name: 'round-trip',
    about: 'Enqueue one job and await its result, over and over',
    scale: 0.03,
    rows: [
      {
        key: 'median',
        title: 'Round trip, one at a time, median',
        unit: 'ms',
        targets: { ...LEVEL, redis: { ...LEVEL.redis, bullmq: 0.4 } },
      },
      { key: 'p99', title: 'Round trip, 99th percentile', unit: 'ms' },
    ],
    async run(lab, jobs) {
      await lab.open({ results: true });
      await lab.connectNode();
      await lab.send('call', Math.ceil(jobs / 2));
      const { value } = await lab.measure('run', jobs, () => lab.send('call', jobs));
      await lab.verify();
      return value;
    },
  },
];

/** @type {WorkloadSpec[]} */
export const races = [
  {
    name: 'bulk',
    about: 'Bulk adds of 1,000 jobs, no node up',
    systems: ON_REDIS,
    scale: 0.3,
    rows: [{ key: 'rate', title: 'Bulk adds of 1,000, no node up', unit: 'jobs/s' }],
    async run(lab, jobs) {
      await lab.open();
      await lab.send('enqueueMany', warmUp(jobs));
      const { rate } = await lab.measure('fill', jobs, () => lab.send('enqueueMany', jobs));
      await lab.startNode();
      await lab.ran();
      await lab.verify();
      return { rate };
    },
  },
  throughput({
    name: 'concurrency-1',
    title: 'End to end, concurrency 1',
    scale: 0.05,
    node: { concurrency: 1 },
    targets: LEVEL,
  }),
  // With the main workload, these two show whether 100 suits the peers.
  ...[10, 1000].map((concurrency) =>
    throughput({
      name: `concurrency-${concurrency}`,
      title: `End to end, concurrency ${concurrency.toLocaleString('en-US')}`,
      systems: ON_REDIS,
      scale: 0.2,
      node: { concurrency },
    }),
  ),
  throughput({
    name: 'large',
    title: 'End to end, 100 KB args',
    scale: 0.01,
    send: { bytes: 100_000, inFlight: 100 },
    targets: LEVEL,
  }),
  throughput({
    name: 'aof',
    title: 'End to end, Redis with AOF (everysec)',
    systems: ON_REDIS,
    scale: 0.2,
    setup: { redisArgs: ['--appendonly', 'yes', '--appendfsync', 'everysec'] },
  }),
  {
    name: 'delayed',
    about: 'Delayed jobs that come due together, and one every 2 ms',
    systems: ON_REDIS,
    scale: 0.1,
    rows: [
      { key: 'rate', title: 'Delayed jobs, all due at once', unit: 'jobs/s' },
      { key: 'median', title: 'Lateness at 500 jobs/s, median', unit: 'ms' },
      { key: 'p99', title: 'Lateness, 99th percentile', unit: 'ms' },
    ],
    async run(lab, jobs) {
      // Time enough for the slowest system to store them all.
      /** @param {number} count */
      const dueAfter = (count) => Date.now() + 500 + Math.ceil(count / 8);
      await lab.open({ delays: true });
      await lab.connectNode();

      const due = dueAfter(jobs);
      const together = () => Promise.all([lab.send('enqueueDelayed', jobs, { due }), lab.ran()]);
      const [, { last }] = (await lab.measure('run', jobs, together)).value;
      await lab.node.call('lateness');

      const spaced = Math.ceil(jobs / 20);
      await lab.sendAndRun('enqueueDelayed', spaced, { due: dueAfter(spaced), gap: 2 });
      await lab.verify();
      return { rate: (jobs / (last - due)) * 1000, ...(await lab.node.call('lateness')) };
    },
  },
];
