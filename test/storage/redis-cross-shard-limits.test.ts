// Limits over several shards, when something happens between the scripts of one exchange.
import { expect, test } from 'vitest';
import { limited, namesOf, Rig } from '../../dist/storage/conformance/rig.js';
import { RedisStorage } from '../../dist/storage/redis/storage.js';
import { onCleanup, startRedis } from '../support/index.ts';

test('a node that is taken for dead while it borrows permits is not handed the jobs that it had claimed', async () => {
  const rig = new Rig(new RedisStorage((await startRedis()).url), 2);
  onCleanup(() => rig.close());
  await rig.start();
  const traits = limited({ concurrency: 5 });
  const [slow, survivor] = [await rig.node({ ...traits, lease: 300 }), await rig.node(traits)];
  await rig.add('free', { name: 'other' });
  await rig.add('limited');
  const shard = slow.connection.shards[rig.index] as any;
  const send = shard.send.bind(shard);
  shard.send = async (request: object, extra?: { granted?: object }) => {
    if (extra?.granted) {
      await rig.expect({ free: 'running' });
      while ((await rig.status('free')).state === 'running') await survivor.visit({ patrol: true });
    }
    return send(request, extra);
  };

  const { standing, claimed } = await slow.visit({ slots: 10 });

  expect([standing, namesOf(claimed)]).toEqual(['lost', []]);
  expect(await survivor.claim()).toBe('free limited');
});
