-- What has fallen due: jobs to run, to expire and to remove, and parked lanes to reopen.
--#include jobs/finish
--#include queue/controls
--#include queue/cross-shard-limits
--#export Timers

Timers = {}

local function expire(ids)
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    if loaded[id] then Finish.fail(loaded[id], 'JOB_EXPIRED', 'it expired before it could start') end
  end
end

local function promote(ids)
  local delayed, toLoad, pending = Hashes.getMany(K.delayed, ids), {}, Hashes.pending(K.delayed)
  for i, id in ipairs(ids) do
    if not delayed[i] then toLoad[#toLoad + 1] = id end
  end
  Jobs.prefetch(toLoad)
  for i, id in ipairs(ids) do
    local job = loaded[id]
    if job then
      if job.unreadable then Finish.failUnreadable(job) else States.makeReady(job) end
    elseif delayed[i] then
      local state, _, kind, tail, laneId = Records.parseDelayed(delayed[i])
      pending[id] = false
      Counts.add(state, kind, -1)
      States.readyAsText(kind, tail, laneId)
    end
  end
end

-- Returns a function that takes a page of what is due out of a timer, and passes it to `handle`.
local function takingPage(handle)
  return function(key)
    SortedSets.flush(key)
    local members = call('ZRANGEBYSCORE', key, '-inf', format('%d', now), 'LIMIT', '0', BUDGET)
    if members[1] then call('ZREMRANGEBYRANK', key, '0', #members - 1) end
    handle(members)
  end
end

local function purge(key)
  Retention.removeOldest(key, BUDGET, format('%d', now))
end

local HANDLERS = {
  expiry = takingPage(expire), retrying = takingPage(promote), scheduled = takingPage(promote),
  purge = purge, parked = takingPage(Lanes.reopen), waiting = takingPage(promote),
  controls = takingPage(Controls.remove), loans = takingPage(CrossShardLimits.endHolds),
}

-- False if more is due than one script may handle.
local function fire(timer)
  if (meta.timers[timer] or math.huge) > now then return true end
  local key = K.timers[timer]
  HANDLERS[timer](key)
  SortedSets.flush(key)
  meta.timers[timer] = tonumber(call('ZRANGE', key, '0', '0', 'WITHSCORES')[2])
  if (meta.timers[timer] or math.huge) > now then return true end
  reply.more = true
  return false
end

-- Returns false while expired jobs are left, since a claim would start them.
function Timers.fire()
  -- A bundle that this exchange has made may be due already.
  Finished.flush()
  if (Shard.earliestTimer() or math.huge) > now then return true end
  local allExpired = fire('expiry')
  fire('retrying')
  fire('scheduled')
  fire('waiting')
  fire('controls')
  fire('loans')
  fire('purge')
  fire('parked')
  return allExpired
end
