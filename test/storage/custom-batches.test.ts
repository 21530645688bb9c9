// `jobBatch` on a storage that declares no feature, whose claims say that some jobs have been through crashes.
import { jobBatch } from 'job-reactor';
import type { Request, Storage } from 'job-reactor/storage';
import { expect, test } from 'vitest';
import { MemoryStorage } from '../../dist/storage/index.js';
import { freshName, reactor } from '../support/rig.ts';
import { until } from '../support/index.ts';

function storageWithSuspects(): Storage {
  const server = new MemoryStorage();
  return {
    async open(options) {
      const inner = await server.open(options);
      const shard = inner.shards[0]!;
      const exchange = async (request: Request) => {
        const reply = structuredClone(await shard.exchange(request));
        for (const job of reply.claimed)
          if (job.id.startsWith('suspect')) job.status = { state: 'running', crashes: 2 };
        return reply;
      };
      const get = (_: unknown, method: string) => (method === 'exchange' ? exchange : shard[method]?.bind(shard));
      return {
        identity: inner.identity,
        shards: [new Proxy(shard, { get })],
        problem: () => undefined,
        subscribe: (listener, nodeId) => inner.subscribe(listener, nodeId),
        close: () => inner.close(),
      };
    },
  };
}

test('each crash suspect is called alone, and at once after the batch that was gathering', async () => {
  const calls: string[][] = [];
  const { name } = jobBatch(freshName(), { wait: '1h' }, (items) => void calls.push(items.map(({ id }) => id)));
  const app = reactor({ storage: storageWithSuspects() });
  const node = await app.startNode();
  await app.enqueue(name, {}, { id: 'a' });
  await until(() => node.health().running === 1);
  await Promise.all(['suspect-1', 'b', 'suspect-2'].map((id) => app.call(name, {}, { id })));
  expect(calls).toEqual([['a', 'b'], ['suspect-1'], ['suspect-2']]);
});
