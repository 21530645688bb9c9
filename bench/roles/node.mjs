// The process that runs jobs. The same handler serves every system.
import { setTimeout as sleep } from 'node:timers/promises';
import { median, now, percentile } from '../harness/statistics.mjs';
import { loadSystem } from '../systems/index.mjs';
import { failsOnce } from './mix.mjs';
import { serve } from './serve.mjs';
import { Tally } from './tally.mjs';

const tally = new Tally();
const failures = new Tally();
const lateness = [];
let system, setup, node;

function handler(wait) {
  return async ({ index, due }) => {
    if (due) lateness.push(now() - due);
    if (wait) await sleep(wait);
    tally.record(index);
    return index;
  };
}

/** Goes by the system's own count of attempts, so that a first attempt which is repeated or skipped is noticed. */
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

serve({
  async load(given) {
    setup = given;
    system = await loadSystem(process.argv[2]);
  },

  async start({ wait, ...options }) {
    node = await system.startNode({ ...setup, ...options }, setup.mix ? mixHandler(setup.mix) : handler(wait));
  },

  async stop() {
    await node.stop();
  },

  ran: ({ count }) => tally.reached(count),
  verify: ({ count }) => tally.verify(count),

  /** Throws unless each of the first `count` jobs that is meant to fail did so, once. */
  verifyFailures({ count }) {
    let meant = 0;
    for (let index = 0; index < count; index++) if (failsOnce(setup.mix, index)) meant++;
    const failed = failures.verify();
    if (failed !== meant) throw new Error(`${failed} jobs failed once, and ${meant} were meant to`);
  },

  /** Of the delayed jobs since the last call. */
  lateness() {
    const all = lateness.splice(0);
    return { median: median(all), p99: percentile(all, 0.99) };
  },
});
