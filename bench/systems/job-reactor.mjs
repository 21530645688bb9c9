// Default settings, apart from the addresses, a quieter log, and the jobs that a mix keeps.
import { fileURLToPath } from 'node:url';
import { Cluster } from 'ioredis';
import { JobReactor } from '../../dist/job-reactor/main.js';
import { sum } from '../harness/statistics.mjs';
import { until } from '../harness/until.mjs';
import { defineJobs } from './job-reactor-jobs.mjs';

/** @import { Adapter, MixJob, Setup } from '../types.ts' */
/** @import { EnqueueOptions, NodeHandle, Settings } from '../../dist/job-reactor/main.js' */

/**
 * @param {Setup} setup
 * @returns {Settings}
 */
function settings({ redisPort, cluster, shards, port, mix, unlinked, login }) {
  /** @type {Settings} */
  const common = {
    ...(unlinked ? { port: false, distributors: [] } : { port }),
    shards,
    // A retry is a warning, and BullMQ writes nothing for one.
    logLevel: mix?.failures ? 'error' : 'warn',
    removeDoneJobs: mix?.kept ? { keep: mix.kept } : undefined,
  };
  if (cluster) return { ...common, storage: new Cluster([{ host: '127.0.0.1', port: redisPort }]) };
  const credentials = login ? `${login}@` : '';
  return { ...common, storage: redisPort ? `redis://${credentials}127.0.0.1:${redisPort}/0` : 'memory' };
}

/** @param {MixJob} job */
function enqueueOptions({ priority, id, key, delay }) {
  /** @type {EnqueueOptions} */
  const options = {};
  if (priority) options.priority = priority;
  if (id) options.id = id;
  if (key) options.unique = key;
  if (delay) options.after = `${delay}ms`;
  return options;
}

/** @type {Adapter['openApp']} */
export async function openApp(setup) {
  const reactor = new JobReactor(settings(setup));
  await reactor.startDistributor();
  const nodes = () => (setup.unlinked ? reactor.monitor().nodes() : reactor.nodes());
  return {
    reactor,
    add: (args) => reactor.enqueue('work', args),
    addJob: (job) => reactor.enqueue(job.name, job.args, enqueueOptions(job)),
    addMany: (list) => reactor.enqueueMany(list.map((args) => ({ name: 'work', args }))),
    addAt: (args, at) => reactor.enqueue('work', args, { runAt: new Date(at) }),
    call: (args) => reactor.call('work', args),
    callJob: (job) => reactor.call(job.name, job.args, enqueueOptions(job)),
    awaitNodes: (count) => until(`${count} nodes connect`, async () => (await nodes()).length === count),
    async unfinished() {
      const { scheduled, waiting, ready, running, retrying, paused } = await reactor.monitor().counts();
      return sum([scheduled, waiting, ready, running, retrying, paused]);
    },
    completed: async () => (await reactor.monitor().counts()).completed,
  };
}

/** @type {Adapter['startNode']} */
export async function startNode({ nodes = 1, concurrency, threads, ...setup }, handler) {
  defineJobs(setup, handler);
  const jobDirectory = fileURLToPath(new URL('../jobs', import.meta.url));
  /** @type {NodeHandle[]} */
  const started = [];
  for (let index = 0; index < nodes; index++) {
    const reactor = new JobReactor({ ...settings(setup), jobDirectory, concurrency, threads });
    started.push(await reactor.startNode({ name: `bench-${index}` }));
  }
  return { stop: () => Promise.all(started.map((node) => node.stop())) };
}
