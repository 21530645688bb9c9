// What a job and a node say last must arrive, or be given up on, whatever state their links are in.
import { expect, test } from 'vitest';
import { eachStorage, startProxy, until } from '../support/index.ts';
import { define, gate, range, startApp, startNode } from '../support/rig.ts';

eachStorage((storage) => {
  test.each(['still congested', 'clear again'])(
    'the last progress arrives before the outcome, on a link that is %s when the job ends',
    async (link) => {
      const [report, end] = [gate(), gate()];
      const large = define(() => 'x'.repeat(900_000));
      const name = define(async (_, ctx) => {
        await report;
        ctx.progress(100);
        await end;
      });
      const app = await startApp();
      const proxy = await startProxy(app.port);
      const node = await startNode({ ...storage.settings, distributors: proxy.address });
      let completed = 0;
      node.host.on('job:completed', () => completed++);
      const heard: unknown[] = [];
      const outcome = app.call(name, {}, { onProgress: (value) => heard.push(value) });
      await until(() => node.health().running === 1);

      proxy.stall('toServer');
      const results = Promise.all(range(20).map(() => app.call(large)));
      await until(() => completed === 20);
      // The node looks at its links four times a second.
      const congestedAt = performance.now();
      await until(() => performance.now() - congestedAt > 400);
      const reported = new Promise((resolve) => node.host.on('job:progress', resolve));
      report.open();
      await reported;
      if (link === 'clear again') {
        proxy.heal();
        await results;
      }
      end.open();
      await until(() => completed === 21);
      proxy.heal();

      await Promise.all([outcome, results]);
      expect(heard).toEqual([100]);
    },
  );
});

test('a memory node that stops just after its link is mended does not hand on jobs that went elsewhere', async () => {
  const name = define(() => {});
  const [owner, other] = [await startApp(), await startApp()];
  const proxy = await startProxy(owner.port);
  const node = await startNode({ distributors: [proxy.address, other.address] });
  await until(() => owner.nodes().length === 1 && other.nodes().length === 1);
  const { id } = await owner.enqueue(name, {}, { after: '1h' });
  proxy.cut();
  await until(() => owner.nodes().length === 0);

  proxy.heal();
  await node.stop({ timeout: '20s' });

  expect(await owner.monitor().load(id)).toMatchObject({ state: 'scheduled' });
  expect(await other.monitor().load(id)).toBeFalsy();
});

test('a node whose app dies during the goodbye stops soon, and says what may be lost', async () => {
  const name = define({ concurrency: 1 }, () => {});
  const app = await startApp();
  const proxy = await startProxy(app.port);
  const node = await startNode({ distributors: proxy.address });
  await until(() => app.nodes().length === 1);
  await app.enqueue(name, {}, { after: '1h' });

  proxy.stall();
  const startedAt = performance.now();
  const stopped = node.stop({ timeout: '30s' });
  await until(() => performance.now() - startedAt > 200);
  proxy.cut();
  await stopped;

  expect(performance.now() - startedAt).toBeLessThan(10_000);
  expect(node.logs.map(({ msg }) => msg)).toContainEqual(expect.stringContaining('1 unfinished jobs may end'));
});
