import { Queue, QueueEvents, Worker } from 'bullmq';
import { Results } from './results.mjs';

/** @import { Adapter, MixJob, Setup } from '../types.ts' */
/** @import { JobsOptions } from 'bullmq' */

/**
 * Without ioredis's auto-pipelining, which made BullMQ no faster here.
 * @param {Setup} setup
 */
const connection = ({ redisPort }) => ({ host: '127.0.0.1', port: redisPort });

/**
 * An app cannot know which of its jobs will fail, so in a mix with failures every job may retry.
 * @param {Setup} setup
 */
function defaultJobOptions({ mix }) {
  return {
    removeOnComplete: mix?.kept ? { count: mix.kept } : true,
    removeOnFail: true,
    ...(mix && mix.failures > 0 && { attempts: 2, backoff: { type: 'fixed', delay: mix.retryMs } }),
  };
}

/** @param {MixJob} job */
function jobOptions({ priority, id, key, delay }) {
  /** @type {JobsOptions} */
  const options = {};
  // Priority 0 is BullMQ's default: it goes first, as ours does, and through a plain list, which is cheaper.
  if (priority) options.priority = priority;
  if (id) options.jobId = id;
  if (key) options.deduplication = { id: key };
  if (delay) options.delay = delay;
  return options;
}

/** @type {Adapter['openApp']} */
export async function openApp(setup) {
  const queue = new Queue('bench', {
    connection: connection(setup),
    defaultJobOptions: defaultJobOptions(setup),
    // Its events cannot be turned off, but their stream can be kept empty.
    ...(!setup.results && { streams: { events: { maxLen: 0 } } }),
  });
  await queue.waitUntilReady();

  // `waitUntilFinished` would cost one more script a job, and fails for a job that is already removed.
  const results = new Results();
  if (setup.results) {
    const events = new QueueEvents('bench', { connection: connection(setup), lastEventId: '0' });
    events.on('completed', ({ jobId, returnvalue }) => results.settle(jobId, returnvalue));
    await events.waitUntilReady();
  }

  return {
    add: (args) => queue.add('work', args),
    addJob: (job) => queue.add(job.name, job.args, jobOptions(job)),
    addMany: (list) => queue.addBulk(list.map((data) => ({ name: 'work', data }))),
    addAt(args, at) {
      const timestamp = Date.now();
      return queue.add('work', args, { timestamp, delay: Math.max(0, at - timestamp) });
    },
    call(args) {
      const jobId = `j${args.index}`;
      return results.call(jobId, () => queue.add('work', args, { jobId }));
    },
    unfinished: () => queue.getJobCountByTypes('waiting', 'active', 'delayed', 'prioritized'),
    completed: () => queue.getCompletedCount(),
  };
}

/** @type {Adapter['startNode']} */
export async function startNode(setup, handler) {
  const worker = new Worker('bench', (job) => handler(job.data, job.attemptsMade + 1), {
    connection: connection(setup),
    concurrency: setup.concurrency,
  });
  await worker.waitUntilReady();
}
