// The process that runs jobs. The same handler serves every system.
import { setTimeout as sleep } from 'node:timers/promises';
import { median, now, percentile } from '../harness/statistics.mjs';
import { loadSystem } from '../systems/index.mjs';
import { failsOnce } from './mix.mjs';
import { serve } from './serve.mjs';
import { Tally } from './tally.mjs';

/** @import { Adapter, Handler, Mix, NodeOptions, Setup } from '../types.ts' */
/** @import { CommonCommands } from './serve.mjs' */
/** @typedef {CommonCommands & typeof commands} NodeCommands */

const tally = new Tally();
const failures = new Tally();
/** @type {number[]} */
const lateness = [];
/** @type {Adapter} */
let adapter;
/** @type {Setup} */
let setup;
/** @type {Awaited<ReturnType<Adapter['startNode']>>} */
let node;

/**
 * @param {number | undefined} wait
 * @returns {Handler}
 */
function handler(wait) {
  return async ({ index, due }) => {
    if (due) lateness.push(now() - due);
    if (wait) await sleep(wait);
    tally.record(index);
    return index;
  };
}

/**
 * Goes by the system's own count of attempts, so that a first attempt which is repeated or skipped is noticed.
 * @param {Mix} mix
 * @returns {Handler}
 */
function mixHandler(mix) {
  return async ({ index }, attempt) => {
    if (attempt === 1 && failsOnce(mix, index)) {
      failures.record(index);
      throw new Error('the upstream service is busy');
    }
    tally.record(index);
    return index;
  };
}

const commands = {
  /** @param {Setup} given */
  async load(given) {
    setup = given;
    adapter = await loadSystem(process.argv[2]);
  },

  /** @param {NodeOptions} options */
  async start({ wait, ...options }) {
    node = await adapter.startNode({ ...setup, ...options }, setup.mix ? mixHandler(setup.mix) : handler(wait));
  },

  async stop() {
    if (!node) throw new Error('the adapter of this system cannot stop a node');
    await node.stop();
  },

  /** @param {{ count: number }} input */
  ran: ({ count }) => tally.reached(count),
  /** @param {{ count?: number }} [input] */
  verify: ({ count } = {}) => tally.verify(count),

  /**
   * Throws unless each of the first `count` jobs that is meant to fail did so, once.
   * @param {{ count: number }} input
   */
  verifyFailures({ count }) {
    const { mix } = setup;
    if (!mix) throw new Error('this workload has no mix');
    let meant = 0;
    for (let index = 0; index < count; index++) if (failsOnce(mix, index)) meant++;
    const failed = failures.verify();
    if (failed !== meant) throw new Error(`${failed} jobs failed once, and ${meant} were meant to`);
  },

  /** How late the delayed jobs have started since the last call, in milliseconds. */
  lateness() {
    const all = lateness.splice(0);
    return { median: median(all), p99: percentile(all, 0.99) };
  },
};

serve(commands);
