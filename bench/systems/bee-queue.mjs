import Queue from 'bee-queue';
import { Results } from './results.mjs';

/** @import { Adapter, Args, Setup } from '../types.ts' */

/**
 * @param {Setup} setup
 * @param {Queue.QueueSettings} settings
 * @returns {Promise<Queue<Args>>}
 */
function open({ redisPort }, settings) {
  return new Queue('bench', {
    redis: { host: '127.0.0.1', port: redisPort },
    getEvents: false,
    sendEvents: false,
    storeJobs: false,
    removeOnSuccess: true,
    removeOnFailure: true,
    ...settings,
  }).ready();
}

/** @type {Adapter['openApp']} */
export async function openApp(setup) {
  const queue = await open(setup, { isWorker: false, getEvents: setup.results === true });
  const results = new Results();
  queue.on('job succeeded', (id, result) => results.settle(id, result));

  return {
    add: (args) => queue.createJob(args).save(),
    async addMany(list) {
      const errors = await queue.saveAll(list.map((args) => queue.createJob(args)));
      if (errors.size > 0) throw errors.values().next().value;
    },
    addAt: (args, at) => queue.createJob(args).delayUntil(at).save(),
    call(args) {
      const id = `j${args.index}`;
      return results.call(id, () => queue.createJob(args).setId(id).save());
    },
    async unfinished() {
      const { waiting, active, delayed } = await queue.checkHealth();
      return waiting + active + delayed;
    },
  };
}

/** @type {Adapter['startNode']} */
export async function startNode(setup, handler) {
  const queue = await open(setup, {
    sendEvents: setup.results === true,
    activateDelayedJobs: setup.delays === true,
    // By default it holds a due job back for up to a second, to release it along with later ones.
    delayedDebounce: 0,
  });
  queue.process(setup.concurrency, (/** @type {Queue.Job<Args>} */ job) => handler(job.data));
}
