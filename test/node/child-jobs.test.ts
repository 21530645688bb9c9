import { expect, test } from 'vitest';
import { define, gate, startApp, startNode } from '../support/rig.ts';
import { startProxy, until } from '../support/index.ts';

test('ctx.enqueue on a memory node stores the job itself if the app goes before it answers', async () => {
  const app = await startApp();
  const proxy = await startProxy(app.port);
  const [started, stalled] = [gate(), gate()];
  let runs = 0;
  let receipt: unknown;
  const child = define(() => runs++);
  const parent = define(async (_, ctx) => {
    started.open();
    await stalled;
    const enqueued = ctx.enqueue(child);
    await proxy.close();
    receipt = await enqueued;
  });
  await startNode({ distributors: proxy.address });
  await app.enqueue(parent);
  await started;
  proxy.stall();
  stalled.open();

  expect(await until(() => receipt)).toMatchObject({ duplicate: false, held: false });
  await until(() => runs === 1);
});
