// An app of the chaos run. It enqueues numbered jobs when the run asks, and notes each receipt and feedback.
import { setTimeout as sleep } from 'node:timers/promises';
import { JR } from 'job-reactor';
import { noteFailure, openJournal } from './journal.mjs';
import { seeded } from './random.mjs';

/** @import { EnqueueOptions, FlowRef } from 'job-reactor' */
/** @import { Args } from './jobs/jobs.mjs' */
/**
 * @typedef {{ jobs: number, span: number } | { slowJob: number } | { largeJobs: number, bytes: number }} AppRequest
 * Times are in milliseconds.
 */

const note = openJournal();
const { CHAOS_LIFE: life, CHAOS_SEED: seed, CHAOS_AWAIT_ALL: awaitAll } = process.env;
const random = seeded(Number(seed));
let numbered = 0;

const nextNumber = () => `${life}-${numbered++}`;
/**
 * The two feedbacks of a job, for success and for failure.
 * @param {string} number
 * @param {string[]} [children]
 * @returns {[(args: unknown, result: string) => void, (args: unknown, error: Error) => void]}
 */
const feedbacks = (number, children = []) => [
  (_, result) => (result === number ? note('feedback', number) : note('wrong', number, `its result was ${result}`)),
  (_, error) => noteFailure(note, { number, children }, error),
];

/**
 * Notes the receipt or the rejection of these jobs, and returns how many they are.
 * @param {Promise<unknown>} stored
 * @param {string[]} awaited
 * @param {string[]} [others]
 */
function acknowledge(stored, awaited, others = []) {
  stored.then(
    () => {
      for (const number of awaited) note('acknowledged', number, 'awaited');
      for (const number of others) note('acknowledged', number);
    },
    (error) => [...awaited, ...others].forEach((number) => note('rejected', number, error.message)),
  );
  return awaited.length + others.length;
}

/** How many of the next jobs are made large. */
let large = { left: 0, bytes: 0 };

/**
 * @param {string} name
 * @param {Omit<Args, 'number'>} args
 * @param {(number: string) => EnqueueOptions} [options]
 * @param {boolean} [awaited]
 */
function single(name, args, options, awaited = true) {
  const number = nextNumber();
  const { children = [] } = args;
  if (large.left-- > 0) args.padding = 'x'.repeat(large.bytes);
  if (!awaited) return acknowledge(JR.enqueue(name, { number, ...args }, options?.(number)), [], [number]);
  const stored = JR.enqueue(name, { number, ...args }, options?.(number), ...feedbacks(number, children));
  return acknowledge(stored, [number], children);
}

/** The job counts as acknowledged once its message is stored too, since an app that is killed in between never sends it. */
function waiter() {
  const number = nextNumber();
  const sent = JR.enqueue('waiter', { number }, {}, ...feedbacks(number)).then(async ({ id }) => {
    await sleep(random.between(0, 800));
    await JR.send(id, 'go', number);
  });
  return acknowledge(sent, [number]);
}

function diamond() {
  const flow = JR.flow();
  /** @param {...{ number: string, reference: FlowRef }} needs */
  const add = (...needs) => {
    const number = nextNumber();
    const args = { number, ms: random.between(0, 60), needs: needs.map((need) => need.number) };
    const options = needs.length > 0 ? { needs: needs.map((need) => need.reference) } : {};
    return { number, reference: flow.add('flow-job', args, options, ...feedbacks(number)) };
  };
  const top = add();
  const sides = [add(top), add(top)];
  const numbers = [top, ...sides, add(...sides)].map(({ number }) => number);
  return acknowledge(flow.enqueue(), numbers);
}

/**
 * Each kind of job, after its share in percent. Its function returns how many jobs it made.
 * @type {Array<[share: number, enqueue: () => number]>}
 */
const KINDS = [
  [1, diamond],
  [1, () => single('parent', { children: [nextNumber(), nextNumber()] })],
  [2, () => single('steps', {})],
  [1, waiter],
  [2, () => single('batched', {})],
  [1, () => single('flaky', {})],
  [1, () => single('limited', { ms: 5 })],
  [1, () => single('limited', { ms: 5 }, () => ({ group: `group ${random.between(1, 5)}` }))],
  [2, () => single('plain', {}, () => ({ after: `${random.between(1, 1500)}ms` }))],
  [2, () => single('plain', {}, (number) => ({ id: number }))],
  [2, () => single('plain', {}, () => ({ priority: random.between(-1, 1) }))],
  [7, () => single('plain', { ms: random.between(50, 300) })],
  [30, () => single('plain', {})],
  [47, () => single('plain', {}, undefined, awaitAll === 'true')],
];
const MIX = KINDS.flatMap(([share, kind]) => Array.from({ length: share }, () => kind));

/**
 * Enqueues in bursts of uneven size, so that some jobs are pushed to a free node and others find none.
 * @param {number} jobs
 * @param {number} span
 */
async function enqueue(jobs, span) {
  const startedAt = performance.now();
  for (let made = 0; made < jobs;) {
    const goal = Math.min(made + random.pick([1, 1, 3, 10, 30, Math.ceil(jobs / 8)]), jobs);
    while (made < goal) made += jobs - made < 4 ? single('plain', {}) : random.pick(MIX)();
    await sleep(Math.max(startedAt + (span * made) / jobs - performance.now(), 0));
  }
}

JR.on('node:connected', ({ name }) => note('linked', name));
JR.on('node:disconnected', ({ name }) => note('unlinked', name));
await JR.startDistributor();
process.on('message', (/** @type {AppRequest} */ request) => {
  if ('slowJob' in request) single('plain', { ms: request.slowJob });
  else if ('largeJobs' in request) large = { left: request.largeJobs, bytes: request.bytes };
  else void enqueue(request.jobs, request.span);
});
process.once('SIGTERM', async () => {
  const { unsent } = await JR.stop();
  process.exitCode = unsent.length === 0 ? 0 : 1;
  process.disconnect();
});
console.log('app started');
