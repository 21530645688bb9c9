-- What every part of an exchange shares: the request, the reply, and the shard's meta record.
--#include base/buffers
--#export Shard, request, reply, meta, lastStamp, wakeOthers, todo, nextStamp, errorText

Shard = {}
request, reply, meta, lastStamp = nil, nil, nil, nil
-- Whether other nodes may have work because of this exchange.
wakeOthers = nil
-- What this exchange has yet to do for the relatives of jobs. family/relatives.lua works through it.
todo = nil

function Shard.begin(decodedRequest, decodedMeta)
  request, reply, meta = decodedRequest, { now = now }, decodedMeta
  meta.timers, meta.pools = meta.timers or {}, meta.pools or {}
  lastStamp = math.max(tonumber(meta.stamp) or 0, now * 1000 - 1)
  wakeOthers, todo = false, {}
end

function Shard.encodeMeta()
  -- As text, since cjson keeps only 14 digits of a number.
  meta.stamp = format('%d', lastStamp)
  return cjson.encode(meta)
end

function nextStamp()
  lastStamp = lastStamp + 1
  return format('%d', lastStamp)
end

function Shard.earliestTimer()
  local earliest
  for _, at in pairs(meta.timers) do
    if not earliest or at < earliest then earliest = at end
  end
  return earliest
end

-- Jobs that come together are mostly due together.
local lastTime, lastTimeText

-- `timer` names one of K.timers. Its entry in meta.timers is never later than its first member, so most exchanges need
-- not read any timer. Returns the time as text.
function Shard.setTimer(timer, member, at)
  if at ~= lastTime then lastTime, lastTimeText = at, format('%d', at) end
  SortedSets.set(K.timers[timer], member, lastTimeText)
  if at < (meta.timers[timer] or math.huge) then
    wakeOthers = wakeOthers or at < (Shard.earliestTimer() or math.huge)
    meta.timers[timer] = at
  end
  return lastTimeText
end

-- Asks the caller for another exchange no later than this.
function Shard.wakeCallerBy(at)
  reply.wakeAt = math.min(reply.wakeAt or at, at)
end

-- A signal is a hint. An ACL that forbids the channel must not stop a script that has made half of its writes.
function Shard.publish(channel, message)
  redis.pcall('PUBLISH', request.channel .. channel, message)
end

function errorText(code, message)
  return cjson.encode({ name = 'JobReactorError', code = code, message = message })
end
