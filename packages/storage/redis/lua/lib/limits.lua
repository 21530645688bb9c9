-- Concurrency and rate limits. A group's lane that meets one is parked, so claims do not look at it again.
--#include lanes

local Limits = {}

function Limits.key(name, group)
  return cjson.encode({ name, group })
end

function Limits.addPermits(key, by)
  local held = (tonumber(hashGet(K.permits, key)) or 0) + by
  write(hashWrites, K.permits, key, held > 0 and held)
end

-- Nil if a job may start. Else 'concurrency', or the time at which to ask again.
function Limits.block(name, group, limits)
  if limits.concurrency and (tonumber(hashGet(K.permits, Limits.key(name, group))) or 0) >= limits.concurrency then
    return 'concurrency'
  end
  local rate = limits.rate
  if not rate then return nil end
  local key = K.rate .. Limits.key(rate.name, group)
  if call('ZCARD', key) < rate.max then return nil end
  local oldest = tonumber(call('ZRANGE', key, -rate.max, -rate.max, 'WITHSCORES')[2])
  if oldest + rate.per > now then return math.min(oldest, now) + rate.per end
end

function Limits.park(lane, name, block)
  Lanes.setOpen(lane, false)
  if block == 'concurrency' then call('SADD', K.blocked .. Limits.key(name, lane.group), lane.id)
  else setTimer(K.parked, lane.id, block) end
end

-- Counts a start against a rate limit, and returns what Limits.confirm needs.
function Limits.noteStart(rate, group)
  local key, token = Limits.key(rate.name, group), stamp()
  call('ZADD', K.rate .. key, now + UNCONFIRMED_START, token)
  call('ZREMRANGEBYRANK', K.rate .. key, 0, -rate.max - 1)
  call('PEXPIRE', K.rate .. key, format('%d', rate.per + 2 * UNCONFIRMED_START))
  return { key, token }
end

-- These jobs have begun, so they began no later than the end of this millisecond.
function Limits.confirm(starts)
  for _, start in ipairs(starts) do call('ZADD', K.rate .. start[1], 'XX', now + 1, start[2]) end
end

function Limits.release(job)
  local status = job.status
  local key = status.permit
  if not key then return end
  status.permit, status.ordered, wake = nil, nil, true
  Limits.addPermits(key, -1)
  if not job.spec.group then return end
  local parked = call('SMEMBERS', K.blocked .. key)
  if #parked > 0 then call('DEL', K.blocked .. key) end
  for _, id in ipairs(parked) do Lanes.setOpen(Lanes.get(id), true) end
end
