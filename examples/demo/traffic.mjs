// Keeps the shop busy. What waits for a person is enqueued once, so nothing grows however long this runs.
import { setInterval as every } from 'node:timers/promises';
import { JR } from 'job-reactor';

let serial = 4000;
const times = (mean, enqueue) => Array.from({ length: Math.floor(mean + Math.random()) }, () => enqueue(++serial));

function sendEmail(number, domain = number % 900 === 0 ? 'example.invalid' : 'example.com') {
  const template = ['welcome', 'receipt', 'shipped'][number % 3];
  return JR.enqueue('email.send', { to: `customer${number}@${domain}`, template }, { queue: 'mail' });
}

function charge(number) {
  const items = new Map([
    ['teapot', 1],
    ['cup', 2 + (number % 4)],
  ]);
  const order = { number, placedAt: new Date(), cents: BigInt(1900 + (number % 50) * 100), items };
  const payment = { method: 'card', token: `tok_${number.toString(36)}_demo` };
  return JR.enqueue('order.charge', { order, payment }, { queue: 'orders', priority: -1, tags: [`order:${number}`] });
}

const resize = (number) =>
  JR.enqueue('image.resize', { file: `products/${number}.jpg`, widths: [320, 640, 1280] }, { queue: 'media' });
const encode = (number) =>
  JR.enqueue('video.encode', { file: `reviews/${number}.mov` }, { queue: 'media', expiresIn: '5m' });
const index = (product) => JR.enqueue('search.index', { product }, { priority: 5, expiresIn: '5m' });

function report() {
  const flow = JR.flow();
  const add = (stage, ...needs) => flow.add(`report.${stage}`, { shop: 'eu' }, needs.length > 0 ? { needs } : {});
  const [orders, stock, visits] = [add('orders'), add('stock'), add('visits')];
  const merge = add('merge', orders, stock);
  add('publish', add('forecast', merge), add('charts', merge, visits));
  return flow.enqueue();
}

export async function seed() {
  await JR.schedule('warm-cache', 'cache.warm', {}, { period: '15s' });
  await JR.schedule('exchange-rates', 'rates.fetch', { base: 'EUR' }, { cron: '* * * * *' });
  await JR.schedule('nightly-backup', 'database.backup', {}, { cron: '30 3 * * *', tz: 'Europe/Berlin' });
  await Promise.all([
    report(),
    ...[3880, 3920, 3960].map(charge),
    ...times(2, (number) => sendEmail(number, 'example.invalid')),
    ...times(5, encode),
    ...times(80, index),
    ...times(3, (order) =>
      JR.enqueue('refund.issue', { order, cents: 24_900 }, { queue: 'orders', tags: [`order:${order}`] }),
    ),
    ...times(12, (number) =>
      JR.enqueue(
        'email.send',
        { to: `customer${number}@example.com`, template: 'review' },
        { queue: 'mail', after: `${(number % 12) + 1}h` },
      ),
    ),
    // The node that it insists on is not there, and the dashboard says so.
    JR.enqueue('cache.warm', { region: 'us' }, { node: 'worker_us', strictNode: true, expiresIn: '50s' }),
  ]);
}

/** Runs until the signal aborts. */
export async function keepBusy(signal) {
  let tick = 0;
  for await (const _ of every(250)) {
    if (signal.aborted) return;
    // Waves of about half a minute and of several, so that the charts have a shape.
    const rush = 1 + 0.35 * Math.sin(++tick / 20) + 0.4 * Math.sin(tick / 340);
    await Promise.all([
      ...times(4 * rush, sendEmail),
      ...times(1.2 * rush, charge),
      ...times(rush, resize),
      ...times(2.4 * rush, index),
      ...times(0.04, encode),
      tick % 80 === 0 && report(),
    ]);
  }
}
