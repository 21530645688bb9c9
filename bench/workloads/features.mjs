import { count, endToEnd } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */
/** @import { Lab } from '../harness/lab.mjs' */

/** Quadratic work would give 10; the allowance over 1 is for noise. */
const LINEAR = 1.5;

/**
 * Times a workflow at its full size and at a tenth of it.
 * @param {string} name
 * @param {'steps' | 'chain' | 'fanIn'} command
 * @param {(size: string) => string} noun
 * @returns {WorkloadSpec}
 */
function linear(name, command, noun) {
  return {
    name,
    about: `Whether ${noun('10,000')} takes linear time`,
    scale: 0.1,
    rows: [
      { key: 'ms', title: (jobs) => `Time for ${noun(count(jobs))}`, unit: 'ms' },
      { key: 'ratio', title: 'Its time an item, against a tenth of the size', unit: '×', atMost: LINEAR },
      { key: 'longest', title: 'Its longest Redis script', unit: 'ms' },
    ],
    async run(lab, jobs) {
      const tenth = Math.ceil(jobs / 10);
      /** @param {number} size */
      const time = (size) => lab.measure(count(size), size, () => lab.send(command, size));
      await lab.open();
      await lab.connectNode();
      // A long warm-up, since a cold small run would flatter the large one.
      for (let turn = 0; turn < 5; turn++) await lab.send(command, tenth);
      const small = await time(tenth);
      const { value: large, longest } = await lab.redis.longestCommand(() => time(jobs));
      await lab.verify();
      return { ms: large.ms, ratio: small.rate / large.rate, longest };
    },
  };
}

/**
 * @param {Lab} lab
 * @param {number} groups
 * @param {number} jobs
 */
async function besideBlockedGroups(lab, groups, jobs) {
  await lab.open();
  await lab.connectNode();
  await lab.app.call('blockGroups', { groups });
  const left = await lab.app.call('unfinished');
  const { cpu } = await endToEnd(lab, jobs, { phase: `${count(groups)} blocked`, command: 'enqueueGrouped', left });
  return cpu.redis;
}

/** @type {WorkloadSpec[]} */
export const features = [
  {
    name: 'defer',
    about: 'CPU-bound jobs on two threads, against the main thread',
    rounds: 3,
    rows: [{ key: 'ratio', title: 'Speed-up of CPU-bound jobs with `defer` on two threads', unit: '×', atLeast: 1.8 }],
    async run(lab, jobs) {
      /** @type {(times: number, defer: boolean) => Promise<void>} */
      const spin = (times, defer) => lab.app.call('spin', { count: times, turns: jobs * 500, defer });
      await lab.open();
      await lab.connectNode({ threads: 2 });
      await spin(2, false);
      await spin(4, true);
      const plain = await lab.measure('main thread', 12, () => spin(12, false));
      const deferred = await lab.measure('two threads', 12, () => spin(12, true));
      return { ratio: deferred.rate / plain.rate };
    },
  },
  {
    name: 'groups',
    about: 'The cost of a claim beside 10,000 blocked groups, and beside ten',
    scale: 0.1,
    rounds: 3,
    rows: [
      { key: 'few', title: 'Redis CPU a grouped job beside 10 blocked groups', unit: 'µs' },
      { key: 'many', title: (jobs) => `The same beside ${count(jobs)}`, unit: 'µs' },
      { key: 'ratio', title: 'Many blocked groups against few', unit: '×', atMost: 1.3 },
    ],
    async run(lab, jobs) {
      const few = await besideBlockedGroups(lab, 10, jobs);
      const many = await besideBlockedGroups(lab, jobs, jobs);
      return { few, many, ratio: many / few };
    },
  },
  linear('steps', 'steps', (size) => `a job of ${size} steps`),
  linear('chain', 'chain', (size) => `a chain of ${size} jobs`),
  linear('fan-in', 'fanIn', (size) => `a fan-in of ${size} jobs`),
];
