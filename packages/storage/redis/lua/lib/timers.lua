-- What has fallen due: jobs to run, to expire and to remove, and lanes whose rate limit has room again.
--#include finish

local Timers = {}
local timersRan = false

local function timerKeys()
  return { K.expiry, K.state .. 'retrying', K.state .. 'scheduled', K.purge, K.parked }
end

local function takeDue(key)
  flushKey(zsetWrites, key)
  local members = call('ZRANGEBYSCORE', key, '-inf', now, 'LIMIT', 0, BUDGET)
  for _, member in ipairs(members) do write(zsetWrites, key, member, false) end
  if #members == BUDGET then reply.more = true end
  return members
end

local function eachDueJob(key, visit)
  local ids = takeDue(key)
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    if loaded[id] then visit(loaded[id]) end
  end
  return #ids < BUDGET
end

local function promote(job)
  if job.unreadable then Finish.failUnreadable(job) else States.makeReady(job) end
end

-- Returns false while expired jobs are left, since a claim would start them.
function Timers.fire()
  timersRan = true
  local allExpired = eachDueJob(K.expiry, function(job) Finish.fail(job, 'JOB_EXPIRED', 'it expired before it could start') end)
  eachDueJob(K.state .. 'retrying', promote)
  eachDueJob(K.state .. 'scheduled', promote)
  eachDueJob(K.purge, States.remove)
  for _, id in ipairs(takeDue(K.parked)) do Lanes.setOpen(Lanes.get(id), true) end
  return allExpired
end

-- After all writes.
function Timers.findNext()
  if not timersRan then return end
  meta.nextAt = nil
  for _, key in ipairs(timerKeys()) do
    local at = tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2])
    if at then meta.nextAt = math.min(meta.nextAt or at, at) end
  end
end
