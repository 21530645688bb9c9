import { fileURLToPath } from 'node:url';
import { JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { loads } from '../fixtures/imported-jobs/counted.ts';
import { freePort, onCleanup, startJrNode, tempProject } from '../support/index.ts';

async function reactorWith(settings: object) {
  const reactor = new JobReactor({ logLevel: 'silent', ...settings });
  onCleanup(() => reactor.stop());
  await reactor.startDistributor();
  return reactor;
}

test('a job file that the app has imported through its own loader is not run again', async () => {
  const jobDirectory = fileURLToPath(new URL('../fixtures/imported-jobs', import.meta.url));
  const reactor = await reactorWith({ port: false, jobDirectory });
  await reactor.startNode();

  expect(await reactor.call('counted')).toBe(1);
  expect(loads()).toBe(1);
});

test('a job file that fails after defining a job fails every start', async () => {
  const project = tempProject({
    'jobs/half.ts': `import { job } from 'job-reactor'; job('half', () => {}); throw new Error('no database');`,
  });
  const reactor = await reactorWith({ port: false, jobDirectory: `${project}/jobs` });

  await expect(reactor.startNode()).rejects.toThrow('no database');
  await expect(reactor.startNode()).rejects.toThrow('no database');
});

test('on a memory node JR enqueues from a job, and refuses on a thread, where the job would be lost', async () => {
  const cwd = tempProject({
    'reactor_jobs/jobs.js': `import { job } from 'job-reactor';
      const inner = job('inner', () => 'ran');
      job('outer', { maxAttempts: 1 }, () => inner.call());`,
  });
  const port = await freePort();
  const app = await reactorWith({ port });
  await startJrNode(['--name', 'worker_1', '--distributor', `127.0.0.1:${port}`], { cwd });

  expect(await app.call('outer')).toBe('ran');
  await expect(app.call('outer', {}, { defer: true })).rejects.toThrow('use ctx.enqueue');
});
