// Each failure that no attempt ended in has one hook and one event, wherever it was decided.
import type { JobReactor } from 'job-reactor';
import { expect, test } from 'vitest';
import { eachStorage, startRedis, until } from '../support/index.ts';
import { startRedisHost } from '../support/redis-host.ts';
import { addNode, define, failureOf, reactor, startApp, startNode, startPair } from '../support/rig.ts';

const MB = 2 ** 20;

function defineHeard(handler: Parameters<typeof define>[1] = () => {}) {
  const heard: string[] = [];
  const failure = (_: unknown, __: unknown, error: any) => void heard.push(`hook ${error.code}`);
  const name = define({ hooks: { failure } }, handler);
  const listen = (host: JobReactor) => {
    for (const type of ['completed', 'failed', 'cancelled'] as const)
      host.on(`job:${type}`, (event: any) => event.name === name && heard.push(`${type} ${event.error?.code}`));
  };
  const expectOnce = async (node: Awaited<ReturnType<JobReactor['startNode']>>, code: string) => {
    await until(() => heard.length >= 2, { timeout: 3000 });
    await node.stop({ timeout: '5s' });
    expect(heard).toEqual([`failed ${code}`, `hook ${code}`]);
  };
  return { name, listen, expectOnce };
}

const cappedStorage = async () => (await startRedisHost((await startRedis()).port, { maxBytes: MB })).url;

eachStorage((storage) => {
  test('a job whose prerequisite failed', async () => {
    const { name, listen, expectOnce } = defineHeard();
    const broken = define({ maxAttempts: 1 }, () => Promise.reject(new Error('no')));
    const { app, node } = await startPair(storage);
    listen(node.host);
    const flow = app.flow();
    flow.add(name, {}, { needs: [flow.add(broken)] });
    await flow.enqueue();
    await expectOnce(node, 'NEED_FAILED');
  });
});

test.each(['result', 'step'])("a job whose %s is over the cap of Redis's host", async (what) => {
  const large = () => 'x'.repeat(2 * MB);
  const { name, listen, expectOnce } = defineHeard((_, ctx) => (what === 'step' ? ctx.step('large', large) : large()));
  const storage = await cappedStorage();
  const node = await startNode({ storage, distributors: [] });
  listen(node.host);
  await failureOf(reactor({ storage }).call(name));
  await expectOnce(node, 'PAYLOAD_TOO_LARGE');
});

test('a job that an app held, and that storage then refuses for good', async () => {
  const { name, listen, expectOnce } = defineHeard();
  const storage = await cappedStorage();
  const app = await startApp();
  expect(await app.enqueue(name, { value: 'x'.repeat(2 * MB) })).toMatchObject({ held: true });
  const host = reactor({ storage, distributors: app.address });
  listen(host);
  await expectOnce(await host.startNode(), 'PAYLOAD_TOO_LARGE');
});

test('a job that expires in the backlog of an app which stops at once', async () => {
  const { name, listen, expectOnce } = defineHeard();
  const app = await startApp();
  const node = await addNode(app, { name: 'worker', queues: ['other'] });
  listen(node.host);
  await failureOf(app.call(name, {}, { expiresIn: '1ms' }));
  await app.stop();
  await expectOnce(node, 'JOB_EXPIRED');
});
