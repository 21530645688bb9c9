// The rates of other ways to use job-reactor. They are reported, and have no targets.
import assert from 'node:assert/strict';
import { ORDINARY, runMix } from './mixes.mjs';
import { endToEnd } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */
/** @import { Lab } from '../harness/lab.mjs' */
/** @import { PhaseOptions } from './phases.mjs' */

/**
 * The ACL line that docs/deployment.md was first released with. It is a copy, since servers that were set up with it
 * stay so whatever the page says later. It allows EVALSHA, and not FCALL.
 */
const RELEASED_ACL =
  'jobs on >secret ~{jr:* &jr@* +@read +@write +@connection -@dangerous +eval +evalsha +publish +subscribe ' +
  '+pubsub|numsub +time +info +cluster|slots +cluster|info +cluster|keyslot';

/**
 * @param {Omit<WorkloadSpec, 'about' | 'rows'> & { title: string }} options
 * @returns {WorkloadSpec}
 */
function rateOf({ title, ...workload }) {
  const rows = [{ key: 'rate', title, unit: 'jobs/s' }];
  return { about: title, systems: ['redis', 'memory'], rounds: 3, scale: 0.2, rows, ...workload };
}

/**
 * @param {Lab} lab
 * @param {number} jobs
 * @param {PhaseOptions} send
 */
async function runCommand(lab, jobs, send) {
  await lab.open();
  await lab.connectNode();
  return { rate: (await endToEnd(lab, jobs, send)).rate };
}

export const uses = [
  rateOf({
    name: 'many-groups',
    title: 'Jobs in 1,000 groups, one at a time in each',
    run: (lab, jobs) => runCommand(lab, jobs, { command: 'enqueueGrouped', groups: 1000 }),
  }),
  rateOf({
    name: 'three-steps',
    title: 'Jobs with three steps',
    run: (lab, jobs) => runCommand(lab, jobs, { command: 'enqueueStepped' }),
  }),
  rateOf({
    name: 'diamonds',
    title: 'Diamond flows of four jobs',
    // A multiple of 80, so that the warm-up, a twentieth of it, is whole flows too.
    run: (lab, jobs) => runCommand(lab, Math.ceil(jobs / 80) * 80, { command: 'enqueueDiamonds' }),
  }),
  rateOf({
    name: 'ordinary-call',
    title: 'The ordinary app, with `JR.call`',
    scale: 0.4,
    run: (lab, jobs) => runMix(lab, jobs, { mix: ORDINARY, send: { command: 'callMix' } }),
  }),
  rateOf({
    name: 'ordinary-direct',
    title: 'The ordinary app, writing straight to Redis',
    systems: ['redis'],
    scale: 0.4,
    run: (lab, jobs) => runMix(lab, jobs, { mix: ORDINARY, setup: { unlinked: true } }),
  }),
  ...[1, 4, 16].map((nodes) =>
    rateOf({
      name: `nodes-${nodes}`,
      title: `The ordinary app on ${nodes} ${nodes === 1 ? 'node' : 'nodes'}`,
      scale: 0.4,
      run: (lab, jobs) => runMix(lab, jobs, { mix: ORDINARY, node: { nodes } }),
    }),
  ),
];

/** BullMQ runs as the default user, since the line allows only our keys. */
export const underAcl = rateOf({
  name: 'ordinary-acl',
  title: 'The ordinary app, as a Redis user without FCALL',
  systems: ['redis', 'bullmq'],
  scale: 0.4,
  async run(lab, jobs) {
    const setup = { redisArgs: ['--user', ...RELEASED_ACL.split(' ')], login: 'jobs:secret' };
    const figures = await runMix(lab, jobs, { mix: ORDINARY, setup });
    if (lab.system === 'redis') assert.match(String(await lab.redis.client.client('LIST')), / user=jobs\b/);
    return figures;
  },
});
