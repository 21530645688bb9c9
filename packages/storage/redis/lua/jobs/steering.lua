-- Commands that steer the fleet while it runs: controls, and the pausing of schedules. Each returns whether it changed
-- anything.
--#include jobs/states
--#include queue/controls
--#export Steering

Steering = {}

local function isSameLimits(a, b)
  a, b = a or NOTHING, b or NOTHING
  local rateA, rateB = a.rate or NOTHING, b.rate or NOTHING
  return a.concurrency == b.concurrency and rateA.max == rateB.max and rateA.per == rateB.per
end

-- Jobs that started with no limit count against the new one. A limit that spans shards counts only later starts.
local function countRunningJobs(name, group)
  Hashes.flush(K.running)
  local flat, ids, kindEnd = call('HGETALL', K.running), {}, ',' .. quoted[name] .. ']\t'
  for i = 1, #flat, 2 do
    if find(flat[i + 1], kindEnd, 1, true) then ids[#ids + 1] = flat[i] end
  end
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    local job = loaded[id]
    local isCovered = job and (not group or job.spec.group == group) and (meta.shards == 1 or job.spec.group)
    if isCovered and not job.status.permit then
      job.status.permit, job.changed = Limits.key(name, job.spec.group), true
      Limits.addPermits(job.status.permit, 1)
    end
  end
end

function Steering.control(command)
  local control = command.control
  local field = Controls.fieldOf(control.kind, control.name, control.group)
  local old = Controls.inForce(Hashes.get(K.controls, field))
  local ends = command['for'] and now + command['for']
  if command.remove then
    if not old then return false end
    Controls.remove({ field })
  else
    if old and control.kind == 'throttle' and (old['until'] or math.huge) >= (ends or math.huge) then return false end
    if old and old['until'] == ends and isSameLimits(old.limits, control.limits) then return false end
    control.since, control['until'], meta.controls = old and old.since or now, ends, true
    Hashes.set(K.controls, field, cjson.encode(control))
  end
  if ends then Shard.setTimer('controls', field, ends) else SortedSets.set(K.timers.controls, field, false) end
  if control.limits and control.limits.concurrency then countRunningJobs(control.name, control.group) end
  -- Claims may have parked lanes that can now be served.
  local mayFreeLanes = command.remove or control.kind == 'limits' or (old and control.kind == 'pause')
  if mayFreeLanes then Pools.reindexAll() end
  return true
end

-- A run that has begun goes on to its end.
function Steering.pauseSchedule(job, command)
  local status, paused = job.status, command.paused
  local state = status.state
  if not (job.spec.period or job.spec.cron) or FINAL[state] then return false end
  if (status.schedulePaused or false) == paused then return false end
  status.schedulePaused, job.changed = paused or nil, true
  local hasBegun = (status.startedAt or 0) > (status.finishedAt or 0) or status.failures or status.waitsFor
  if paused and not hasBegun and (state == 'scheduled' or state == 'ready') then States.awaitNextRun(job) end
  if paused or not status.betweenRuns then return true end
  status.slot, status.dueAt = command.next, command.next
  States.awaitNextRun(job)
  return true
end
