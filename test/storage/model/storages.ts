// The two storages on a clock that the model sets, and the comparison of what they showed.
import assert from 'node:assert/strict';
import { silentLogger, systemClock } from '../../../dist/core/index.js';
import { MemoryShard } from '../../../dist/storage/memory/shard.js';
import type { Scenario } from './operations.ts';
import { Player, START } from './player.ts';
import type { ProbedRedis } from '../redis-probes.ts';

type Trace = Player['trace'];

export async function onMemory(plan: Scenario): Promise<Trace> {
  let now = START;
  const shard = new MemoryShard({ ...systemClock, now: () => now });
  return new Player({ shard, setTime: (time) => (now = time) }, plan).play();
}

export async function onRedis(redis: ProbedRedis, plan: Scenario, budget?: number): Promise<Trace> {
  const { client, url, setTime } = redis;
  // Not before the probes are in the scripts.
  const { RedisStorage } = await import('../../../dist/storage/redis/storage.js');
  await client.flushall();
  await setTime(START);
  if (budget) await redis.setBudget(budget);
  const { signal } = new AbortController();
  const connection = await new RedisStorage(url).open({ namespace: 'jr', log: silentLogger, signal });
  const trace = await new Player({ shard: connection.shards[0]!, setTime }, plan)
    .play()
    .finally(() => connection.close());

  const lasting: string[] = [];
  for (const key of await client.keys('{*'))
    if (!/:(history|pushed|rate|unheard|unacked)(:|$)/.test(key) || (await client.pttl(key)) === -1) lasting.push(key);
  assert.deepEqual(lasting, ['{jr:0}:meta'], 'only keys that expire are left');
  return trace;
}

/** Of two jobs that became ready in the same moment, either may go first. */
function claimedOtherOfTie(one: Trace[number], other: Trace[number]): boolean {
  const at = one.claimed.findIndex((id, index) => id !== other.claimed[index]);
  const [a, b] = [one.ranks[at], other.ranks[at]];
  return !!a && !!b && a.priority === b.priority && Math.abs(a.readyAt - b.readyAt) <= 1;
}

/** Of two jobs that ended in the same exchange, either may be the one that is kept. */
function keptOtherOfTie(one: Trace[number], other: Trace[number], { retention, laterRetention }: Scenario): boolean {
  const onlyIn = (a, b) => a.jobs.filter(({ id }) => !b.jobs.some((job) => job.id === id));
  const [here, there] = [onlyIn(one, other), onlyIn(other, one)];
  const inSameFlow = (a, b) => a.spec.flow !== undefined && a.spec.flow === b.spec.flow;
  const isTie = (a, b) =>
    a.state === b.state &&
    (retention[a.state]?.keep ?? laterRetention[a.state]?.keep) &&
    (a.finishedAt === b.finishedAt || inSameFlow(a, b));
  return here.length > 0 && here.length === there.length && here.every((a) => there.some((b) => isTie(a, b)));
}

/** Throws at the first difference. False if the two parted where the contract leaves the order open. */
export function compare(memory: Trace, redis: Trace, plan: Scenario): boolean {
  for (const [index, step] of memory.entries()) {
    const other = redis[index];
    if (step.claimed && (claimedOtherOfTie(step, other) || keptOtherOfTie(step, other, plan))) return false;
    assert.deepEqual({ ...other, ranks: undefined }, { ...step, ranks: undefined });
  }
  return true;
}
