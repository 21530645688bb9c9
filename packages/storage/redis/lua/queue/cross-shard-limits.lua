-- Permits of a limit that is kept in this shard, lent to a node for jobs in any shard.
-- cross-shard-limits.ts is the node's side.
--#include fleet/nodes
--#include queue/limits
--#export CrossShardLimits

CrossShardLimits = {}

local function borrow(nodeId, name, limits, wanted)
  local grant, key = { count = 0, held = limits.concurrency and true }, Limits.key(name)
  while grant.count < wanted do
    local block = Limits.block(name, nil, limits)
    if block then
      grant.retryAt = block ~= 'concurrency' and block or nil
      break
    end
    grant.count = grant.count + 1
    if limits.rate then append(grant, 'starts', Limits.noteStart(limits.rate)) end
    if limits.concurrency then Limits.addPermits(key, 1) end
  end
  if limits.concurrency and grant.count > 0 then call('HINCRBY', K.borrowed .. nodeId, key, grant.count) end
  return grant
end

local function giveBack(nodeId, name, returned)
  local key = Limits.key(name)
  local owed = tonumber(call('HGET', K.borrowed .. nodeId, key)) or 0
  -- A node that was taken for dead has had its permits taken back already.
  if owed == 0 then return end
  if owed > returned then
    call('HSET', K.borrowed .. nodeId, key, owed - returned)
  else
    call('HDEL', K.borrowed .. nodeId, key)
  end
  Limits.addPermits(key, -math.min(owed, returned))
  Shard.publish('wake', '* ')
end

-- Holds one more permit for `delay`, whatever becomes of the node.
local function holdFor(name, delay)
  local key = Limits.key(name)
  Limits.addPermits(key, 1)
  Shard.setTimer('loans', nextStamp() .. key, now + delay)
end

-- For the members of the timer `loans` that are due.
function CrossShardLimits.endHolds(members)
  for _, member in ipairs(members) do Limits.addPermits(sub(member, STAMP + 1), -1) end
  Shard.publish('wake', '* ')
end

function CrossShardLimits.apply(loan)
  if loan.holdFor then holdFor(loan.name, loan.holdFor) end
  if loan.started then Limits.confirm(loan.started) end
  if loan.postponed then Limits.postpone(loan.postponed) end
  for _, start in ipairs(loan.unused or {}) do call('ZREM', K.rate .. start[1], start[2]) end
  if loan.returned then giveBack(loan.node, loan.name, loan.returned) end
  if not loan.wanted then return end
  reply.grant = Nodes.get(loan.node) and borrow(loan.node, loan.name, loan.limits, loan.wanted) or { count = 0 }
end
