// Import this before anything opens Redis. The scripts stay as they are, inside a wrapper that lets a test set their
// clock and their budget, and count their work.
import assert from 'node:assert/strict';
import { Redis } from 'ioredis';
import { LUA } from '../../dist/storage/redis/lua.generated.js';
import { onCleanup, startRedis } from '../support/index.ts';

const wrap = (source: string) => `
local server, usualBudget, work, probes = redis, BUDGET, 0, {}
local function size(reply)
  if type(reply) ~= 'table' then return 1 end
  local items = 0
  for _, item in ipairs(reply) do items = items + size(item) end
  return items
end
local redis = setmetatable({ call = function(command, ...)
  local reply = server.call(command, ...)
  if command == 'TIME' and probes[1] then return { math.floor(probes[1] / 1000), probes[1] % 1000 * 1000 } end
  if command == 'TIME' then return { reply[1] + (probes[2] or 0), reply[2] } end
  work = work + 1 + select('#', ...) + size(reply)
  return reply
end }, { __index = server })
local run = (function() ${source} end)()
return function(...)
  work, probes = 0, server.pcall('HMGET', 'probes', 'time', 'ahead', 'budget', 'counting')
  BUDGET = tonumber(probes[3]) or usualBudget
  local result = run(...)
  if probes[4] then server.pcall('RPUSH', 'work', work) end
  return result
end
`;

for (const name of ['exchange', 'read', 'migrate'] as const) LUA[name] = wrap(LUA[name]);

export type ProbedRedis = Awaited<ReturnType<typeof startProbedRedis>>;

export async function startProbedRedis() {
  const { url } = await startRedis();
  const client = new Redis(url);
  onCleanup(() => client.disconnect());
  return {
    url,
    client,
    setTime: (ms: number) => client.hset('probes', 'time', ms),
    skipAhead: (seconds: number) => client.hincrby('probes', 'ahead', seconds),
    /** How many jobs a script may touch beyond those that it was handed. */
    setBudget: (jobs: number) => client.hset('probes', 'budget', jobs),
    /** A script's work is its commands, their arguments, and the items in their replies. */
    async measure(action: () => Promise<unknown>): Promise<{ total: number; largest: number }> {
      await client.multi().del('work').hset('probes', 'counting', 1).exec();
      await action();
      await client.hdel('probes', 'counting');
      const scripts = (await client.lrange('work', 0, -1)).map(Number);
      assert.ok(scripts.length > 0, 'no script was counted');
      return { total: scripts.reduce((a, b) => a + b), largest: scripts.reduce((a, b) => Math.max(a, b)) };
    },
  };
}
