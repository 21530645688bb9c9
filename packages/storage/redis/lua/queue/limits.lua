-- Concurrency and rate limits. A permit is one job's share of a concurrency limit.
--#include queue/lanes
--#export Limits

Limits = {}

function Limits.key(name, group)
  return cjson.encode({ name, group })
end

local function permitsHeld(key)
  return tonumber(Hashes.get(K.permits, key)) or 0
end

function Limits.addPermits(key, by)
  local held = permitsHeld(key) + by
  Hashes.set(K.permits, key, held > 0 and format('%d', held))
end

-- Nil if a job may start. Else 'concurrency', or the time at which to ask again.
function Limits.block(name, group, limits)
  if limits.concurrency and permitsHeld(Limits.key(name, group)) >= limits.concurrency then return 'concurrency' end
  local rate = limits.rate
  if not rate then return nil end
  local key = K.rate .. Limits.key(rate.name, group)
  if call('ZCARD', key) < rate.max then return nil end
  local oldest = tonumber(call('ZRANGE', key, -rate.max, -rate.max, 'WITHSCORES')[2])
  if oldest > now + UNCONFIRMED_START then
    -- Redis's clock has been set back, and these starts would fill the window until it had caught up.
    for _, start in ipairs(call('ZRANGEBYSCORE', key, oldest, '+inf', 'LIMIT', 0, BUDGET)) do
      call('ZADD', key, now, start)
    end
  end
  if oldest + rate.per > now then return math.min(oldest, now) + rate.per end
end

-- Parks a group's lane until the limit that Limits.block named has room.
function Limits.park(lane, block)
  Lanes.park(lane)
  if block == 'concurrency' then
    call('SADD', K.blocked .. Limits.key(lane.route.name, lane.group), lane.id)
  else
    Shard.setTimer('parked', lane.id, block)
  end
end

-- Counts a start against a rate limit, and returns what Limits.confirm needs.
function Limits.noteStart(rate, group)
  local key, token = Limits.key(rate.name, group), nextStamp()
  call('ZADD', K.rate .. key, now + UNCONFIRMED_START, token)
  call('ZREMRANGEBYRANK', K.rate .. key, 0, -rate.max - 1)
  call('PEXPIRE', K.rate .. key, format('%d', rate.per + 2 * UNCONFIRMED_START))
  return { key, token, rate.per }
end

-- These jobs have begun, so they began no later than the end of this millisecond.
function Limits.confirm(starts)
  for _, start in ipairs(starts) do call('ZADD', K.rate .. start[1], 'XX', now + 1, start[2]) end
end

-- These jobs have yet to begin, so their places in the window must not lapse.
function Limits.postpone(starts)
  for _, start in ipairs(starts) do
    call('ZADD', K.rate .. start[1], 'XX', now + UNCONFIRMED_START, start[2])
    call('PEXPIRE', K.rate .. start[1], format('%d', start[3] + 2 * UNCONFIRMED_START))
  end
end

-- Gives back a permit, and reopens the lanes that were parked on its limit.
function Limits.free(key, isGrouped)
  wakeOthers = true
  Limits.addPermits(key, -1)
  if not isGrouped then return end
  local parked = call('SMEMBERS', K.blocked .. key)
  if #parked == 0 then return end
  call('DEL', K.blocked .. key)
  Lanes.reopen(parked)
end

-- Gives back the job's permit, if it has one.
function Limits.release(job)
  local status = job.status
  if not status.permit then return end
  Limits.free(status.permit, job.spec.group ~= nil)
  status.permit, status.ordered = nil, nil
end
