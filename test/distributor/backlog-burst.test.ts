// An app keeps a burst of plain jobs in a cheaper form, which must not show.
import { expect, test } from 'vitest';
import { define, gate, range, startApp, startNode } from '../support/rig.ts';
import { until } from '../support/index.ts';

test('a burst that has begun to run keeps its age and order, and gives way to an urgent job', async () => {
  const ran: unknown[] = [];
  const blocked = gate();
  const name = define(async ({ n }) => ran.push(n) === 2 && (await blocked));
  const app = await startApp();
  const receipts = await app.enqueueMany(range(6).map((n) => ({ name, args: { n } })));
  const enqueuedBy = Date.now();
  await startNode({ distributors: app.address, concurrency: 1 });
  await until(() => ran.length === 2 && Date.now() > enqueuedBy);

  expect((await app.monitor().oldestReady())!.getTime()).toBeLessThanOrEqual(enqueuedBy);
  expect(await app.monitor().counts()).toMatchObject({ running: 1, ready: 4 });
  expect(await app.cancel(receipts[3]!.id)).toBe(true);
  await app.enqueue(name, { n: 'later' });
  await app.enqueue(name, { n: 'urgent' }, { priority: -1 });
  blocked.open();
  await until(() => ran.length === 7);
  expect(ran).toEqual([0, 1, 'urgent', 2, 4, 5, 'later']);
});

test('a burst waits for a node that defines its job, and is returned by stop if none comes', async () => {
  const app = await startApp();
  await startNode({ distributors: app.address });
  await app.enqueueMany(range(3).map((n) => ({ name: 'defined nowhere', args: { n } })));
  expect(await app.call(define(() => 'ran'))).toBe('ran');

  expect((await app.stop()).unsent.map(({ args }) => args)).toEqual([{ n: 0 }, { n: 1 }, { n: 2 }]);
});
