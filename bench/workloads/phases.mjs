// Timed phases that several workloads share.

/** @import { NodeOptions, SendOptions } from '../types.ts' */
/** @import { Lab, SendCommand } from '../harness/lab.mjs' */
/**
 * `left` is how many jobs are meant to stay unfinished.
 * @typedef {SendOptions & { phase?: string, command?: SendCommand, left?: number }} PhaseOptions
 */

/** @param {number} value */
export const count = (value) => Math.round(value).toLocaleString('en-US');

/**
 * Untimed jobs that go first, so that code is compiled and scripts are loaded.
 * @param {number} jobs
 */
export const warmUp = (jobs) => Math.ceil(jobs / 20);

/**
 * From the first enqueue until the last handler has run.
 * @param {Lab} lab
 * @param {number} jobs
 * @param {PhaseOptions} [options]
 */
export async function endToEnd(lab, jobs, { phase = 'run', command = 'enqueue', left, ...options } = {}) {
  await lab.sendAndRun(command, warmUp(jobs), options);
  const measured = await lab.measure(phase, jobs, () => lab.sendAndRun(command, jobs, options));
  await lab.verify(left);
  return measured;
}

/**
 * Starts a node on a backlog. The rate counts from its first job, which leaves out the time to connect.
 * @param {Lab} lab
 * @param {number} jobs
 * @param {Partial<NodeOptions> & { phase?: string }} [options]
 */
export async function drain(lab, jobs, { phase = 'drain', ...options } = {}) {
  await lab.loadNode();
  const { value, cpu } = await lab.measure(phase, jobs, async () => {
    const [times] = await Promise.all([lab.node.call('ran', { count: jobs }), lab.startNode(options)]);
    return times;
  });
  return { rate: (jobs / (value.last - value.first)) * 1000, cpu };
}
