// What jobs cost while they wait, and how soon a message wakes one.
import { count, endToEnd, warmUp } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */

/** @type {WorkloadSpec[]} */
export const waits = [
  {
    name: 'sleepers',
    about: 'What 1,000,000 sleeping jobs cost a node, Redis and other jobs',
    scale: 10,
    rows: [
      { key: 'heap', title: (jobs) => `Node heap added by ${count(jobs)} sleeping jobs`, unit: 'MB', atMost: 1 },
      { key: 'bytes', title: 'Redis memory a sleeping job', unit: 'bytes' },
      { key: 'rate', title: 'Throughput of other jobs beside them, against none', unit: '×', atLeast: 0.9 },
    ],
    async run(lab, jobs) {
      const others = Math.ceil(jobs / 5);
      const early = warmUp(others);
      await lab.open();
      await lab.connectNode();
      await lab.app.call('addSleepers', { count: early });
      const alone = await endToEnd(lab, others, { phase: 'alone', left: early });
      const before = { node: await lab.node.call('memory'), redis: await lab.redis.memory() };
      await lab.measure('fall asleep', jobs, () => lab.app.call('addSleepers', { count: jobs }));
      const heap = (await lab.node.call('memory')).heap - before.node.heap;
      const bytes = ((await lab.redis.memory()) - before.redis) / jobs;
      const beside = await endToEnd(lab, others, { phase: 'beside', left: early + jobs });
      return { heap, bytes, rate: beside.rate / alone.rate };
    },
  },
  {
    name: 'send',
    about: "The time from a message to its job going on, against a call's round trip",
    systems: ['redis', 'memory'],
    rounds: 3,
    scale: 0.03,
    rows: [
      { key: 'wake', title: 'From `send` until the handler goes on, median', unit: 'ms' },
      { key: 'ratio', title: "The same against a call's round trip", unit: '×', atMost: 2 },
    ],
    async run(lab, jobs) {
      await lab.open({ results: true });
      await lab.connectNode();
      await lab.send('call', Math.ceil(jobs / 2));
      await lab.send('wake', Math.ceil(jobs / 2));
      const roundTrip = await lab.send('call', jobs);
      const { value: wake } = await lab.measure('run', jobs, () => lab.send('wake', jobs));
      await lab.verify();
      return { wake, ratio: wake / roundTrip.median };
    },
  },
];
