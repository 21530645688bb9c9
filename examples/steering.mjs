// An API tells one tenant to slow down, and an operator pauses another. The rest go on.
import { setTimeout as sleep } from 'node:timers/promises';
import { job, JR, RetryJob } from 'job-reactor';

let isOverQuota = true;

const sync = job('sync', { concurrency: 1 }, ({ tenant, page }) => {
  if (tenant === 'acme' && isOverQuota) {
    isOverQuota = false;
    console.log('acme got a 429');
    throw new RetryJob({ after: '2s', throttle: true });
  }
  console.log(`synced page ${page} of ${tenant}`);
});
const syncPage = (tenant, page) => sync.call({ tenant, page }, { group: tenant });

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'error' });
await JR.startNode({ name: 'worker_1' });
const monitor = JR.monitor();

await monitor.pauseJobs({ group: 'initech' });
await monitor.setLimits({ name: 'sync', group: 'globex' }, { concurrency: 5 });
const paused = syncPage('initech', 1);
const throttled = [syncPage('acme', 1), syncPage('acme', 2)];

// What `jr limits` would show.
let overrides;
while ((overrides = await monitor.overrides()).length < 3) await sleep(20);
console.log(overrides.map(({ kind, group }) => `${kind} for ${group}`).join(', '));

await syncPage('globex', 1);
await Promise.all(throttled);
await monitor.resumeJobs({ group: 'initech' });
await paused;
await monitor.setLimits({ name: 'sync', group: 'globex' }, null);
await JR.stop();
