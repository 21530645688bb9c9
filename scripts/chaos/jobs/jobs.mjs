// Every job notes its start and its end, and returns its own number.
import { setTimeout as sleep } from 'node:timers/promises';
import { job } from 'job-reactor';
import { openJournal } from '../journal.mjs';

const note = openJournal();

const noted = (work) => async (args, ctx) => {
  note('start', args.number);
  if (args.ms) await sleep(args.ms);
  await work?.(args, ctx);
  note('end', args.number);
  return args.number;
};

job('plain', noted());

// A permit that a crash leaked would stop these for good.
job('limited', { concurrency: 5 }, noted());

job('flaky', { backoff: '20ms' }, (args, ctx) => {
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
  noted(({ number, needs }, ctx) => {
    const results = ctx.needs.map(({ result }) => result).toSorted();
    if (String(results) !== String(needs.toSorted())) note('wrong', number, `its needs gave [${results.join()}]`);
  }),
);

job(
  'parent',
  noted(({ children }, ctx) => {
    for (const number of children) ctx.spawn('plain', { number, ms: 50 });
  }),
);
