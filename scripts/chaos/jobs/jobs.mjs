// Every job notes its start and its end, and returns its own number.
import { setTimeout as sleep } from 'node:timers/promises';
import { CancelJob, job, jobBatch } from 'job-reactor';
import { openJournal } from '../journal.mjs';

/** @import { BatchItem, JobContext } from 'job-reactor' */
/**
 * @typedef {object} Args
 * @property {string} number What the journals know the job by.
 * @property {number} [ms] How long it runs for.
 * @property {string} [padding] Makes the job large.
 * @property {string[]} [needs] The numbers of its prerequisites.
 * @property {string[]} [children] The numbers of the jobs that it spawns.
 */

const NAP_MS = 400;
/** A node knows storage's time only as well as the delay of its last reply. */
const CLOCK_SLACK_MS = 200;

const note = openJournal();

/**
 * @param {(args: Args, ctx: JobContext) => void | Promise<void>} [work]
 * @returns {(args: Args, ctx: JobContext) => Promise<string>}
 */
const noted = (work) => async (args, ctx) => {
  note('start', args.number);
  if (args.ms) await sleep(args.ms);
  await work?.(args, ctx);
  note('end', args.number);
  return args.number;
};

job('plain', noted());

// If a crash leaked a place under the limit, these would stop for good.
job('limited', { concurrency: 5 }, noted());

job('flaky', { backoff: '20ms' }, (/** @type {Args} */ args, ctx) => {
  if (ctx.attempt === 1) throw new Error('the first attempt always fails');
  return noted()(args, ctx);
});

job(
  'steps',
  noted(async ({ number }, ctx) => {
    for (const index of [0, 1, 2]) {
      const value = await ctx.step(`step ${index}`, async () => {
        note('step', number, index);
        await sleep(60);
        return `${number}.${index}`;
      });
      if (value !== `${number}.${index}`) note('wrong', number, `step ${index} gave ${value}`);
    }
  }),
);

job(
  'flow-job',
  noted(({ number, needs = [] }, ctx) => {
    const results = ctx.needs.map(({ result }) => String(result)).toSorted();
    if (String(results) !== String(needs.toSorted())) note('wrong', number, `its needs gave [${results.join()}]`);
  }),
);

job(
  'parent',
  noted(({ children = [] }, ctx) => {
    for (const number of children) ctx.spawn('plain', { number, ms: 50 });
  }),
);

// Only its last run is noted, since the earlier ones are no repeats. The app sends the message once it has the receipt.
job('waiter', async (/** @type {Args} */ args, ctx) => {
  const { number } = args;
  const sleptAt = await ctx.step('before', () => Date.now());
  await ctx.sleep('nap', `${NAP_MS}ms`);
  if (Date.now() - sleptAt < NAP_MS - CLOCK_SLACK_MS) note('wrong', number, 'its sleep ended early');
  await ctx.waitFor('unsent', { timeout: '100ms' });
  const message = await ctx.waitFor('go', { timeout: '18s' });
  // Its app was killed before it sent. If the app did send, the job now counts as lost.
  if (message === undefined) throw new CancelJob('no message came');
  if (message !== number) note('wrong', number, `its message was ${message}`);
  return noted()(args, ctx);
});

jobBatch('batched', { size: 10, wait: '20ms' }, (/** @type {BatchItem<Args>[]} */ items) => {
  for (const { args } of items) note('start', args.number);
  for (const { args } of items) note('end', args.number);
  return items.map(({ args }) => args.number);
});
