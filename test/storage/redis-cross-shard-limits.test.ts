// Limits over several shards, when something happens between the scripts of one exchange.
import { expect, test } from 'vitest';
import { namesOf, withLimits } from '../../dist/storage/conformance/fixtures.js';
import { Harness } from '../../dist/storage/conformance/harness.js';
import { RedisStorage } from '../../dist/storage/redis/storage.js';
import { onCleanup, startRedis } from '../support/index.ts';

test('a node that is taken for dead while it borrows permits is not handed the jobs that it had claimed', async () => {
  const harness = await Harness.start(new RedisStorage((await startRedis()).url), 2);
  onCleanup(() => harness.close());
  const traits = withLimits({ concurrency: 5 });
  const [slow, survivor] = [await harness.addNode({ ...traits, lease: 300 }), await harness.addNode(traits)];
  await harness.add('free', { name: 'other' });
  await harness.add('limited');
  const shard = slow.connection.shards[harness.shardIndex] as any;
  const send = shard.send.bind(shard);
  shard.send = async (request: object, extra?: { granted?: object }) => {
    if (extra?.granted) {
      await harness.assertStates({ free: 'running' });
      while ((await harness.status('free')).state === 'running') await survivor.exchange({ patrol: true });
    }
    return send(request, extra);
  };

  const { standing, claimed } = await slow.exchange({ slots: 10 });

  expect([standing, namesOf(claimed)]).toEqual(['lost', []]);
  expect(await survivor.claim()).toBe('free limited');
});

test('a batch is reported as stored though the claim with borrowed permits then fails', async () => {
  const harness = await Harness.start(new RedisStorage((await startRedis()).url), 2);
  onCleanup(() => harness.close());
  const node = await harness.addNode(withLimits({ concurrency: 5 }));
  await harness.add('limited');
  const shard = node.connection.shards[harness.shardIndex] as any;
  const send = shard.send.bind(shard);
  let refusals = 0;
  shard.send = async (request: object, extra?: { granted?: object }) => {
    if (!extra?.granted) return send(request, extra);
    refusals++;
    throw new Error('refused');
  };

  const { receipts } = await node.exchange({ slots: 10 }, { batches: [{ jobs: [harness.job('new')] }] });

  expect([refusals, receipts]).toEqual([1, [{}]]);
  await harness.assertStates({ new: 'ready' });
});
