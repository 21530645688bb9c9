// The jobs of a made-up shop. They only wait and sometimes throw, but all that happens to them is real.
import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError, job, PauseJob } from 'job-reactor';

const work = (ctx, from, to) => sleep(from + Math.random() * (to - from), undefined, { signal: ctx.signal });
const chance = (share) => Math.random() < share;

job('email.send', { maxAttempts: 3, backoff: '20s' }, async ({ to }, ctx) => {
  await work(ctx, 40, 260);
  if (to.endsWith('.invalid')) throw new FatalError(`550 the mailbox ${to} does not exist`);
  if (chance(0.01)) throw new Error('421 the mail server is busy');
  return { accepted: [to] };
});

job('image.resize', async ({ widths }, ctx) => {
  for (const [index] of widths.entries()) {
    await work(ctx, 150, 600);
    ctx.progress({ done: index + 1, total: widths.length });
  }
  return { files: widths.length };
});

job('video.encode', { concurrency: 3 }, async (_, ctx) => {
  for (let percent = 0; percent < 100; percent += 4) {
    ctx.progress({ percent });
    await work(ctx, 300, 900);
  }
});

job('search.index', { rateLimit: { max: 12, per: '1s' } }, (_, ctx) => work(ctx, 20, 90));

job('order.charge', { maxAttempts: 3, backoff: '8s' }, async ({ order }, ctx) => {
  await ctx.step('reserve stock', () => work(ctx, 30, 120).then(() => ({ items: order.items.size })));
  await ctx.step('charge card', async () => {
    await work(ctx, 200, 700);
    if (order.number % 40 !== 0) return { paid: order.cents };
    throw Object.assign(new Error('the payment gateway timed out'), { code: 'ETIMEDOUT' });
  });
  await ctx.step('print label', () => work(ctx, 50, 200));
});

job('refund.issue', async ({ cents }, ctx) => {
  await ctx.step('check order', () => work(ctx, 80, 300).then(() => ({ refundable: true })));
  await ctx.step('approve', () => {
    if (ctx.attempt === 1 && !ctx.input) throw new PauseJob(`A refund of €${cents / 100} needs approval`);
    return ctx.input;
  });
  await ctx.step('pay back', () => work(ctx, 300, 900));
});

for (const stage of ['orders', 'stock', 'visits', 'merge', 'forecast', 'charts', 'publish']) {
  job(`report.${stage}`, (_, ctx) => work(ctx, 2000, 9000).then(() => ({ rows: Math.floor(Math.random() * 9000) })));
}

job('cache.warm', (_, ctx) => work(ctx, 200, 800));
job('rates.fetch', (_, ctx) => work(ctx, 100, 400));
job('database.backup', (_, ctx) => work(ctx, 5000, 9000));
