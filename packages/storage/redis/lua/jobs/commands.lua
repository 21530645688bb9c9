-- What apps and people ask of a job or a queue. Each returns whether it changed anything.
--#include jobs/revive
--#include jobs/steering
--#include jobs/waits
--#export Commands

Commands = {}

local function pauseQueue(queue, paused)
  local queues = meta.paused or {}
  if (queues[queue] or false) == paused then return false end
  queues[queue], wakeOthers = paused or nil, true
  meta.paused = next(queues) and queues or nil
  -- Claims have parked its lanes.
  if not paused then Pools.reindexAll() end
  return true
end

local function runNow(job)
  if job.status.waitsFor then job.status.sleptUntil = job.status.dueAt end
  States.makeReady(job)
  return true
end

local function destroy(job, onceUnneeded)
  local status = job.status
  local isInput = status.state == 'completed' or (FINAL[status.state] and (status.isInput or status.result))
  if onceUnneeded and isInput and (status.dependents or 0) > 0 then
    status.discarded, job.changed = true, true
    return false
  end
  if not FINAL[status.state] then Finish.cancel(job, 'the job was destroyed', 'destroyed') end
  if loaded[job.id] then States.remove(job) end
  return true
end

local function applyCommand(command)
  local kind = command.type
  if kind == 'pauseQueue' then return pauseQueue(command.queue, command.paused) end
  if kind == 'control' then return Steering.control(command) end
  local job = Jobs.get(command.id)
  if not job or (command.onlyIf and job.status.state ~= command.onlyIf) then return false end
  local status = job.status
  local state = status.state
  if kind == 'cancel' then
    if FINAL[state] then return false end
    Finish.cancel(job, 'the job was cancelled')
  elseif kind == 'destroy' then
    return destroy(job, command.onceUnneeded)
  elseif kind == 'retry' and FINAL[state] then
    return Revive.job(job)
  elseif kind == 'retry' then
    return state == 'retrying' and runNow(job)
  elseif kind == 'runNow' then
    return (state == 'scheduled' or state == 'retrying' or status.betweenRuns == true) and runNow(job)
  elseif kind == 'send' then
    return Waits.send(job, command)
  elseif kind == 'pauseSchedule' then
    return Steering.pauseSchedule(job, command)
  elseif kind == 'resume' and state == 'paused' and not status.betweenRuns then
    status.input, status.pauseReason, status.failures = command.input, nil, nil
    States.makeReady(job)
  elseif kind == 'watch' and FINAL[state] then
    Mail.notify(job, command.watcher, { state = state, result = status.result, error = status.error })
  elseif kind == 'watch' then
    append(status, 'watchers', command.watcher)
    job.changed = true
  else
    return false
  end
  return true
end

function Commands.apply(commands)
  local ids, answers = {}, {}
  for _, command in ipairs(commands) do ids[#ids + 1] = command.id end
  Jobs.prefetch(ids)
  for i, command in ipairs(commands) do answers[i] = applyCommand(command) end
  return answers
end
