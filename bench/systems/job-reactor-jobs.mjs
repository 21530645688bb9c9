import { once } from 'node:events';
import { job, RetryJob } from '../../dist/job-reactor/main.js';
import { now } from '../harness/statistics.mjs';
import { jobName } from '../roles/mix.mjs';
import { defineWrites } from './job-reactor-batches.mjs';

/** @import { Args, Handler, Mix, Setup } from '../types.ts' */

/**
 * @param {Mix} mix
 * @param {Handler} handler
 */
function defineMix({ names, defined, failures, retryMs }, handler) {
  const options = failures > 0 ? { maxAttempts: 2, backoff: `${retryMs}ms` } : {};
  for (let rank = 0; rank < Math.max(names, defined); rank++) {
    job(jobName(rank), options, (/** @type {Args} */ args, ctx) => handler(args, ctx.attempt));
  }
}

/**
 * `handler` counts a job as run.
 * @param {Setup} setup
 * @param {(args: Args) => Promise<number>} handler
 */
export function defineJobs({ names = 0, mix, writes }, handler) {
  if (mix) {
    defineMix(mix, handler);
    return;
  }

  if (writes) defineWrites(handler);
  job('work', handler);
  for (let index = 0; index < names; index++) job(`work-${index}`, handler);

  job('long', (_args, ctx) => once(ctx.signal, 'abort').then(() => 'ended'));

  job('hourly', { rateLimit: { max: 1, per: '1h' } }, () => {});

  job('turn', { concurrency: 1 }, (/** @type {Args & { block?: boolean }} */ args) => {
    if (args.block) throw new RetryJob({ after: '1h' });
    return handler(args);
  });

  job('three-steps', async (/** @type {Args & { userId: number }} */ args, ctx) => {
    const userId = await ctx.step('load', () => args.userId);
    await ctx.step('charge', () => ({ userId, charged: true }));
    return ctx.step('mail', () => handler(args));
  });

  job('sleeper', (_args, ctx) => ctx.sleep('trial', '14d'));

  job('listener', async (/** @type {Args} */ args, ctx) => {
    const sentAt = await ctx.waitFor('go');
    const wentOnAt = now();
    await handler(args);
    return wentOnAt - sentAt;
  });

  job('steps', async ({ from, count }, ctx) => {
    for (let index = from; index < from + count; index++) await ctx.step(`step-${index}`, () => handler({ index }));
  });
}
