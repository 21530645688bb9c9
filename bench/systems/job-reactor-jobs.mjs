import { once } from 'node:events';
import { job, RetryJob } from '../../dist/job-reactor/main.js';

/** `handler` counts a job as run. */
export function defineJobs({ names = 0 }, handler) {
  job('work', handler);
  for (let index = 0; index < names; index++) job(`work-${index}`, handler);

  job('long', (_args, ctx) => once(ctx.signal, 'abort').then(() => 'ended'));

  job('hourly', { rateLimit: { max: 1, per: '1h' } }, () => {});

  job('turn', { concurrency: 1 }, (args) => {
    if (args.block) throw new RetryJob({ after: '1h' });
    return handler(args);
  });

  job('steps', async ({ from, count }, ctx) => {
    for (let index = from; index < from + count; index++) await ctx.step(`step-${index}`, () => handler({ index }));
  });
}
