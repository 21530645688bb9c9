// The process that enqueues. The same loops drive every system.
import { randomBytes } from 'node:crypto';
import { median, now, percentile } from '../harness/statistics.mjs';
import { loadSystem } from '../systems/index.mjs';
import { argsFor } from './args.mjs';
import { featureCommands } from './features.mjs';
import { jobsOf } from './mix.mjs';
import { sendAll } from './send-all.mjs';
import { serve } from './serve.mjs';

/** @import { App, MixJob, Range, Setup } from '../types.ts' */
/** @import { CommonCommands } from './serve.mjs' */
/** @typedef {CommonCommands & typeof commands} AppCommands */

/** @type {Required<App>} */
let app;
/** @type {(index: number) => MixJob} */
let jobOfMix;

const commands = {
  /** @param {Setup} setup */
  async open(setup) {
    const adapter = await loadSystem(process.argv[2]);
    app = /** @type {Required<App>} */ (await adapter.openApp(setup));
    if (setup.mix) jobOfMix = jobsOf(setup.mix);
  },

  /** @param {{ nodes: number }} input */
  awaitNodes: ({ nodes }) => app.awaitNodes?.(nodes),
  unfinished: () => app.unfinished(),
  completed: () => app.completed(),

  /** @param {Range & { inFlight?: number, bytes?: number }} input */
  enqueue({ from, count, inFlight = 1000, bytes }) {
    if (!bytes) return sendAll({ from, count, inFlight }, (index) => app.add(argsFor(index)));
    const text = randomBytes(bytes / 2).toString('hex');
    return sendAll({ from, count, inFlight }, (index) => app.add({ index, text }));
  },

  /** @param {Range & { inFlight?: number }} input */
  enqueueMix: ({ from, count, inFlight = 1000 }) =>
    sendAll({ from, count, inFlight }, (index) => app.addJob(jobOfMix(index))),

  /** @param {Range} range */
  callMix: ({ from, count }) =>
    sendAll({ from, count, inFlight: 1000 }, async (index) => {
      const result = await app.callJob(jobOfMix(index));
      if (result !== index) throw new Error(`job ${index} gave the result ${String(result)}`);
    }),

  /** @param {Range} range */
  enqueueMany({ from, count }) {
    const step = 1000;
    return sendAll({ from, count, inFlight: 4, step }, (first) => {
      const length = Math.min(step, from + count - first);
      return app.addMany(Array.from({ length }, (_, offset) => argsFor(first + offset)));
    });
  },

  /**
   * The first job is due at `due`, and each later one `gap` milliseconds after the one before.
   * @param {Range & { due: number, gap?: number }} input
   */
  async enqueueDelayed({ from, count, due, gap = 0 }) {
    await sendAll({ from, count, inFlight: 1000 }, (index) => {
      const at = due + (index - from) * gap;
      return app.addAt({ ...argsFor(index), due: at }, at);
    });
    if (now() > due) throw new Error('jobs came due before all were stored; the machine is too busy');
  },

  /** @param {Range} range */
  async call({ from, count }) {
    /** @type {number[]} */
    const times = [];
    await sendAll({ from, count, inFlight: 1 }, async (index) => {
      const start = performance.now();
      const result = await app.call(argsFor(index));
      times.push(performance.now() - start);
      if (result !== index) throw new Error(`job ${index} gave the result ${String(result)}`);
    });
    return { median: median(times), p99: percentile(times, 0.99) };
  },

  ...featureCommands(() => app.reactor),
};

serve(commands);
