// The process that runs jobs. The same handler serves every system.
import { setTimeout as sleep } from 'node:timers/promises';
import { median, now, percentile } from '../harness/statistics.mjs';
import { loadSystem } from '../systems/index.mjs';
import { serve } from './serve.mjs';
import { Tally } from './tally.mjs';

const tally = new Tally();
const lateness = [];
let system, place, node;

function handler(wait) {
  return async ({ index, due }) => {
    if (due) lateness.push(now() - due);
    if (wait) await sleep(wait);
    tally.record(index);
    return index;
  };
}

serve({
  async load(given) {
    place = given;
    system = await loadSystem(process.argv[2]);
  },

  async start({ wait, ...options }) {
    node = await system.startNode({ ...place, ...options }, handler(wait));
  },

  async stop() {
    await node.stop();
  },

  ran: ({ count }) => tally.reached(count),
  verify: ({ count }) => tally.verify(count),

  /** Of the delayed jobs since the last call. */
  lateness() {
    const all = lateness.splice(0);
    return { median: median(all), p99: percentile(all, 0.99) };
  },
});
