// A free trial as plain code: welcome the user, wait a while, and close the account unless they pay.
// A waiting job holds no slot, so one slot serves both trials. In a real app the waits would be '3d' and '11d'.
import { job, JR } from 'job-reactor';

const trial = job('trial', async ({ user, patience }, ctx) => {
  await ctx.step('welcome', () => console.log(`welcome, ${user}`));
  await ctx.sleep('settle', '100ms');
  const payment = await ctx.waitFor('paid', { timeout: patience });
  return payment === undefined ? `closed the account of ${user}` : `${user} paid ${payment.cents} cents`;
});

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'error' });
await JR.startNode({ name: 'worker_1', concurrency: 1 });

await trial.enqueue({ user: 'ada', patience: '1m' }, { id: 'trial-ada', keep: '1h' });
console.log(await trial.call({ user: 'bob', patience: '200ms' }));

// In a real app this is a payment webhook, in another process.
await JR.send('trial-ada', 'paid', { cents: 900 });
console.log(await JR.result('trial-ada'));
await JR.stop();
