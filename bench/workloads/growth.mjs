// Whether a job costs more when there is more of something.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { sum } from '../harness/statistics.mjs';
import { count, drain, endToEnd, warmUp } from './phases.mjs';

/** @import { Cpu, WorkloadSpec } from '../types.ts' */
/** @import { Lab } from '../harness/lab.mjs' */

/** @param {{ cpu: Cpu }} measured */
const total = ({ cpu }) => sum(Object.values(cpu));

/**
 * Tops the backlog up to `depth`, then times adding `jobs` more and running as many.
 * @param {Lab} lab
 * @param {number} depth
 * @param {number} jobs
 */
async function costAtDepth(lab, depth, jobs) {
  const missing = depth - (await lab.app.call('unfinished'));
  await lab.send('enqueueMany', missing);
  const fill = await lab.measure(`fill at ${count(depth)}`, jobs, () => lab.send('enqueue', jobs));
  const run = await drain(lab, jobs, { phase: `drain at ${count(depth)}` });
  // The node stops part of the way through, so the check is that jobs run and jobs left add up.
  await lab.node.call('stop');
  assert.equal((await lab.node.call('verify')) + (await lab.app.call('unfinished')), depth + jobs);
  await lab.stopNode();
  return total(fill) + total(run);
}

/**
 * @param {Lab} lab
 * @param {number} jobs
 * @param {string} phase
 * @param {{ names: number, nodes: number }} counts
 */
async function routing(lab, jobs, phase, { names, nodes }) {
  await lab.open({ names });
  await lab.connectNode({ nodes, concurrency: 1000 / nodes });
  return endToEnd(lab, jobs, { phase, command: 'enqueueNamed', names });
}

/** @type {WorkloadSpec[]} */
export const growth = [
  {
    name: 'deep-backlog',
    about: 'The cost of a job at a backlog of 1,000,000 and of 100,000',
    scale: 10,
    rows: [
      { key: 'shallow', title: (jobs) => `CPU a job at a backlog of ${count(jobs / 10)}`, unit: 'µs' },
      { key: 'deep', title: (jobs) => `CPU a job at a backlog of ${count(jobs)}`, unit: 'µs' },
      { key: 'ratio', title: 'The deep backlog against the shallow', unit: '×', atMost: 1.3 },
    ],
    async run(lab, jobs) {
      const tenth = Math.ceil(jobs / 10);
      await lab.open();
      await lab.send('enqueue', warmUp(tenth));
      const shallow = await costAtDepth(lab, tenth, tenth);
      const deep = await costAtDepth(lab, jobs, tenth);
      return { shallow, deep, ratio: deep / shallow };
    },
  },
  {
    name: 'scheduled',
    about: "What 1,000,000 scheduled jobs add to a node's heap",
    scale: 10,
    rows: [{ key: 'heap', title: (jobs) => `Node heap added by ${count(jobs)} scheduled jobs`, unit: 'MB', atMost: 1 }],
    async run(lab, jobs) {
      const due = Date.now() + 86_400_000;
      await lab.open();
      await lab.connectNode();
      await lab.sendAndRun('enqueue', warmUp(jobs / 10));
      const before = await lab.node.call('memory');
      await lab.measure('fill', jobs, () => lab.send('enqueueDelayed', jobs, { due, gap: 1 }));
      assert.equal((await lab.app.call('counts')).scheduled, jobs);
      // Time for the node to act on the last wake-up.
      await sleep(500);
      return { heap: (await lab.node.call('memory')).heap - before.heap };
    },
  },
  {
    name: 'routing',
    about: '200 job names and 50 nodes, against one of each',
    systems: ['redis', 'memory'],
    scale: 0.5,
    rows: [
      { key: 'namesRate', title: 'Throughput with 200 job names, against one', unit: '×' },
      { key: 'namesCpu', title: 'App CPU a job with 200 job names, against one', unit: '×' },
      { key: 'nodesRate', title: 'Throughput with 50 nodes, against one', unit: '×' },
      { key: 'nodesCpu', title: 'App CPU a job with 50 nodes, against one', unit: '×' },
    ],
    async run(lab, jobs) {
      const one = await routing(lab, jobs, 'one of each', { names: 1, nodes: 1 });
      const names = await routing(lab, jobs, '200 names', { names: 200, nodes: 1 });
      const nodes = await routing(lab, jobs, '50 nodes', { names: 1, nodes: 50 });
      return {
        namesRate: names.rate / one.rate,
        namesCpu: names.cpu.app / one.cpu.app,
        nodesRate: nodes.rate / one.rate,
        nodesCpu: nodes.cpu.app / one.cpu.app,
      };
    },
  },
  {
    name: 'monitor',
    about: 'Counts and the first page of a list, with 1,000,000 jobs stored',
    scale: 10,
    rows: [
      { key: 'counts', title: (jobs) => `Counts with ${count(jobs)} jobs stored`, unit: 'ms', atMost: 50 },
      { key: 'page', title: 'The first page of their list', unit: 'ms', atMost: 50 },
      { key: 'filtered', title: 'The first page by state and name', unit: 'ms', atMost: 50 },
    ],
    async run(lab, jobs) {
      await lab.open();
      await lab.send('enqueueMany', jobs);
      return lab.app.call('timeMonitor', { stored: jobs });
    },
  },
];
