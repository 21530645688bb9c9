// Hosts bill by the command.
import { Redis } from 'ioredis';
import { expect, test } from 'vitest';
import { onCleanup, startRedis, until } from '../support/index.ts';
import { startNode } from '../support/rig.ts';

test('an idle node sends at most four commands a second, over all its connections and inside scripts', async () => {
  const redis = await startRedis();
  await startNode({ storage: redis.url });
  const client = new Redis(redis.url);
  const monitor = await client.monitor();
  onCleanup(() => [client, monitor].forEach((each) => each.disconnect()));
  const seen: Array<{ at: number; name: string }> = [];
  monitor.on('monitor', (at: string, [name]: string[]) => seen.push({ at: Number(at), name: name!.toLowerCase() }));
  const beats = () => seen.flatMap(({ name }, index) => (name === 'time' ? index : []));
  await until(() => beats().length > 14, { timeout: 30_000 });
  const [from, to] = [beats()[4]!, beats()[14]!];
  const names = seen.slice(from, to).map(({ name }) => name);
  expect(names.length / (seen[to]!.at - seen[from]!.at), names.join()).toBeLessThanOrEqual(4);
});
