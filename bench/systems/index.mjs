// An adapter exports `openApp(setup)`, which gives { add, addMany, addAt, call, unfinished }, and
// `startNode(setup, handler)`. `setup` has the Redis port, and says whether results or delays are needed.
// One that runs mixes also gives { addJob, completed }, applies `setup.mix`, and passes the handler the attempt's number.
const ADAPTERS = { redis: 'job-reactor', memory: 'job-reactor', bullmq: 'bullmq', 'bee-queue': 'bee-queue' };

export const TITLES = {
  redis: 'job-reactor, Redis',
  memory: 'job-reactor, memory',
  bullmq: 'BullMQ',
  'bee-queue': 'bee-queue',
};

export const SYSTEMS = Object.keys(ADAPTERS);
export const PEERS = ['bullmq', 'bee-queue'];

export const loadSystem = (system) => import(`./${ADAPTERS[system]}.mjs`);
