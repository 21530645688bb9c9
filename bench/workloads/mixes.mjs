// Jobs with options, as real apps send them. A mix is plain data, which roles/mix.mjs turns into jobs.
import { endToEnd } from './phases.mjs';

/** @import { LabOptions, Mix, NodeOptions, Row, System, Targets, WorkloadSpec } from '../types.ts' */
/** @import { Lab } from '../harness/lab.mjs' */
/** @import { PhaseOptions } from './phases.mjs' */
/**
 * @typedef {object} MixOptions
 * @property {Mix} mix
 * @property {LabOptions} [setup]
 * @property {Partial<NodeOptions>} [node]
 * @property {PhaseOptions} [send]
 */

/** @type {Mix} */
const PLAIN = {
  names: 1,
  skew: 0,
  defined: 0,
  priorities: 1,
  bytes: 100,
  text: false,
  ids: 0,
  keys: 0,
  delays: 0,
  failures: 0,
  delayMs: 200,
  retryMs: 100,
  kept: 0,
};

export const ORDINARY = {
  ...PLAIN,
  names: 40,
  skew: 1,
  defined: 200,
  priorities: 3,
  bytes: 1000,
  ids: 0.15,
  keys: 0.1,
  delays: 0.1,
  failures: 0.02,
  kept: 1000,
};

const HEAVY = { ...ORDINARY, names: 200, priorities: 20, bytes: 4000, ids: 0.5, keys: 0.3, delays: 0.3, failures: 0.2 };

/**
 * Runs a mix end to end.
 * @param {Lab} lab
 * @param {number} jobs
 * @param {MixOptions} options
 */
export async function runMix(lab, jobs, { mix, setup, node, send }) {
  await lab.open({ ...setup, mix });
  await lab.connectNode(node);
  const { rate, cpu } = await endToEnd(lab, jobs, { command: 'enqueueMix', ...send });
  await lab.verifyMix(node?.nodes ?? 1);
  return { rate, redisCpu: cpu.redis };
}

/**
 * bee-queue takes no part, since it has no names, priorities or unique keys.
 * @param {MixOptions & {
 *   name: string, title: string, scale: number, targets?: Targets, systems?: System[], moreRows?: Row[]
 * }} options
 * @returns {WorkloadSpec}
 */
function mixRace({ name, title, scale, targets, systems = ['redis', 'memory', 'bullmq'], moreRows = [], ...options }) {
  return {
    name,
    about: title,
    systems,
    scale,
    rows: [{ key: 'rate', title, unit: 'jobs/s', targets }, ...moreRows],
    run: (lab, jobs) => runMix(lab, jobs, options),
  };
}

/**
 * @param {string} name
 * @param {string} title
 * @param {Partial<Mix>} feature
 */
function oneFeature(name, title, feature, { floor = 4, scale = 0.5 } = {}) {
  const targets = { redis: { bullmq: floor } };
  return mixRace({ name, title, scale, targets, systems: ['redis', 'bullmq'], mix: { ...PLAIN, ...feature } });
}

export const apps = [
  mixRace({
    name: 'ordinary',
    title: 'An ordinary app, concurrency 100',
    scale: 1,
    mix: ORDINARY,
    targets: { redis: { bullmq: 3.5 }, memory: { bullmq: 4 } },
    moreRows: [{ key: 'redisCpu', title: 'Its Redis CPU a job', unit: 'µs', targets: { redis: { bullmq: 0.25 } } }],
  }),
  mixRace({
    name: 'small-app',
    title: 'A small app, concurrency 10',
    scale: 1,
    mix: ORDINARY,
    node: { concurrency: 10 },
    send: { inFlight: 20 },
    targets: { redis: { bullmq: 2 } },
  }),
];

export const mixes = [
  oneFeature('many-names', '200 job names', { names: 200 }),
  oneFeature('many-priorities', '1,000 priorities', { priorities: 1000 }),
  oneFeature('own-ids', 'Every job has its own id', { ids: 1 }),
  oneFeature('unique-keys', 'Every job has a unique key', { keys: 1 }),
  oneFeature('short-delay', 'Every job is delayed by 200 ms', { delays: 1 }, { scale: 1 }),
  oneFeature('kept', 'The last 1,000 completed jobs are kept', { kept: 1000 }),
  oneFeature('fail-once', 'Every job fails once', { failures: 1 }, { floor: 2, scale: 0.2 }),
  mixRace({
    name: 'ordinary-text',
    title: 'The ordinary app, its args one text',
    scale: 1,
    mix: { ...ORDINARY, text: true },
  }),
  mixRace({ name: 'heavy-mix', title: 'A heavy mix, 4 KB args', scale: 0.2, mix: HEAVY }),
];
