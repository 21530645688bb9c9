// Turns a mix, as workloads/mixes.mjs describes it, into jobs. What a job is depends only on its number, so every
// system gets the same jobs, and the node knows which are meant to fail.
import { sum } from '../harness/statistics.mjs';
import { argsOfSize, textOfSize } from './args.mjs';

/** @import { Mix, MixJob } from '../types.ts' */

// Each feature draws with its own seed, which makes the features independent of each other.
const SEEDS = {
  name: 0x243f6a88,
  priority: 0x85a308d3,
  id: 0x13198a2e,
  key: 0x03707344,
  delay: 0xa4093822,
  failure: 0x299f31d0,
};

/**
 * A number from 0 up to 1, evenly spread. The mixing is MurmurHash3's finalizer.
 * @param {number} index
 * @param {number} seed
 */
function draw(index, seed) {
  let bits = Math.imul(index, 0x9e3779b1) ^ seed;
  bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
}

/** @param {number} rank */
export const jobName = (rank) => `task-${rank}`;

/** @type {(mix: Mix, index: number) => boolean} */
export const failsOnce = (mix, index) => draw(index, SEEDS.failure) < mix.failures;

/**
 * About 10,000 names to draw from, in which each is repeated by its weight.
 * @param {Mix} mix
 * @returns {string[]}
 */
function weightedNames({ names, skew }) {
  const weights = Array.from({ length: names }, (_, rank) => 1 / (rank + 1) ** skew);
  const total = sum(weights);
  return weights.flatMap((weight, rank) => Array(Math.ceil((weight / total) * 10_000)).fill(jobName(rank)));
}

/**
 * Returns a function from a job's number to the job. No id or key is repeated.
 * @param {Mix} mix
 * @returns {(index: number) => MixJob}
 */
export function jobsOf(mix) {
  const names = weightedNames(mix);
  const argsFor = (mix.text ? textOfSize : argsOfSize)(mix.bytes);
  return (index) => ({
    name: names[Math.floor(draw(index, SEEDS.name) * names.length)],
    args: argsFor(index),
    priority: mix.priorities > 1 ? Math.floor(draw(index, SEEDS.priority) * mix.priorities) : undefined,
    id: draw(index, SEEDS.id) < mix.ids ? `order-${index}` : undefined,
    key: draw(index, SEEDS.key) < mix.keys ? `customer-${index}` : undefined,
    delay: draw(index, SEEDS.delay) < mix.delays ? mix.delayMs : undefined,
  });
}
