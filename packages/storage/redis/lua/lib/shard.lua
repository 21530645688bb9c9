-- What every part of an exchange shares: the request, the reply and the shard's meta record.
--#include rules
--#include buffers

local request = cjson.decode(ARGV[1])
local stored = call('MGET', K.meta, K.sender .. request.sender)
local meta = stored[1] and cjson.decode(stored[1]) or request.meta
local reply = { now = now }
local lastStamp = math.max(tonumber(meta.stamp) or 0, now * 1000 - 1)
-- Other nodes may have work because of this exchange.
local wake = false

local function stamp()
  lastStamp = lastStamp + 1
  return format('%d', lastStamp)
end

local function append(owner, field, item)
  local items = owner[field]
  if items then items[#items + 1] = item else owner[field] = { item } end
end

-- meta.nextAt is never later than the earliest timer, so most exchanges need not look at the timers at all.
local function setTimer(key, member, at)
  write(zsetWrites, key, member, format('%d', at))
  if meta.nextAt and meta.nextAt <= at then return end
  meta.nextAt, wake = at, true
end

local function timersAreDue()
  return meta.nextAt and meta.nextAt <= now
end

local function retentionOf(state)
  local rule = request.retention and request.retention[state]
  if rule == nil and meta.retention then rule = meta.retention[state] end
  if rule == nil then return state ~= 'failed' end
  return rule
end

local function errorText(code, message)
  return cjson.encode({ name = 'JobReactorError', code = code, message = message })
end

-- A signal is a hint. An ACL that forbids the channel must not stop a script that has made half of its writes.
local function publish(channel, message)
  redis.pcall('PUBLISH', request.channel .. channel, message)
end
