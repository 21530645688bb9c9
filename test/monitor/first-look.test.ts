import { job, JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { onCleanup } from '../support/index.ts';

test('a monitor that starts the distributor sees the nodes of its own process at once', async () => {
  job('first-look', () => {});
  const reactor = new JobReactor({ port: false, logLevel: 'silent' });
  onCleanup(() => reactor.stop());
  await reactor.startNode({ name: 'here' });
  expect(await reactor.monitor().nodes()).toMatchObject([{ name: 'here' }]);
});
