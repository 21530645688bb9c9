import { Queue, QueueEvents, Worker } from 'bullmq';
import { Results } from './results.mjs';

// Without ioredis's auto-pipelining, which made BullMQ no faster here.
const connection = ({ redisPort }) => ({ host: '127.0.0.1', port: redisPort });

export async function openApp(place) {
  const queue = new Queue('bench', {
    connection: connection(place),
    defaultJobOptions: { removeOnComplete: true, removeOnFail: true },
    // Its events cannot be turned off, but their stream can be kept empty.
    ...(!place.results && { streams: { events: { maxLen: 0 } } }),
  });
  await queue.waitUntilReady();

  // `waitUntilFinished` would cost one more script a job, and fails for a job that is already removed.
  const results = new Results();
  if (place.results) {
    const events = new QueueEvents('bench', { connection: connection(place), lastEventId: '0' });
    events.on('completed', ({ jobId, returnvalue }) => results.settle(jobId, returnvalue));
    await events.waitUntilReady();
  }

  return {
    add: (args) => queue.add('work', args),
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
  };
}

export async function startNode(place, handler) {
  const worker = new Worker('bench', (job) => handler(job.data), {
    connection: connection(place),
    concurrency: place.concurrency,
  });
  await worker.waitUntilReady();
}
