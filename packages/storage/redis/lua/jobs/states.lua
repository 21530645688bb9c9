-- Moving a loaded job between states, and so between the indexes that go with them.
--#include jobs/finished
--#include jobs/jobs
--#include queue/limits
--#include queue/returns
--#export States

States = {}

local function leaveState(job)
  local id, state = job.id, job.status.state
  if not state then return end
  Counts.add(state, job.kind, -1)
  if state == 'ready' then
    if not job.takenFromLane then Lanes.leaveHole(id, job.spec) end
    job.takenFromLane = nil
  elseif state == 'running' then
    Hashes.set(K.running, id, false)
    job.owner, job.isAsClaimed, job.status.readyAt = nil, nil, nil
  elseif FINAL[state] then
    Finished.leave(job)
  else
    SortedSets.set(K.state .. state, id, false)
    if state == 'waiting' and meta.timers.waiting then SortedSets.set(K.timers.waiting, id, false) end
  end
  if job.inDelayed then Hashes.set(K.delayed, id, false) end
  job.inDelayed = nil
end

-- A job that goes to the front goes to its named lane, which may hold jobs that are older than all in the shared one.
local function enterLane(job, front, readyAt)
  local spec, status = job.spec, job.status
  local start = (status.expiresAt or (status.holdsKey and not spec.keyUntilEnd)) and EDITS_STATUS or nil
  local stamp = nextStamp()
  local tail = Entries.tail(quoted[spec.name], job.id, Jobs.largeBytes(job), start, front and stamp)
  if front and readyAt then return Returns.add(Lanes.get(Entries.namedLaneOf(spec)), job, tail, readyAt) end
  if front then return Lanes.pushFront(Lanes.get(Entries.namedLaneOf(spec)), tail) end
  Lanes.push(Lanes.get(Entries.sharedLaneOf(spec) or Entries.namedLaneOf(spec)), stamp .. tail)
end

function States.move(job, state, front)
  local status = job.status
  local readyAt = job.owner and (status.readyAt or job.enqueuedAt)
  leaveState(job)
  status.state, job.changed = state, true
  Counts.add(state, job.kind, 1)
  if state == 'ready' then
    enterLane(job, front, readyAt)
  elseif state == 'scheduled' or state == 'retrying' then
    Shard.setTimer(state, job.id, status.dueAt)
  elseif state ~= 'running' then
    SortedSets.set(K.state .. state, job.id, nextStamp())
  end
end

-- A job that kept its group's permit goes first, in the same step that frees the permit, so nothing overtakes it.
function States.makeReady(job, front)
  front = front or job.status.ordered
  Limits.release(job)
  job.status.dueAt, job.status.waitsFor, job.status.betweenRuns = nil, nil, nil
  States.move(job, 'ready', front)
end

-- Ready, or in waitingState until status.dueAt.
function States.enqueue(job, waitingState)
  if (job.status.dueAt or 0) <= now then States.makeReady(job) else States.move(job, waitingState or 'scheduled') end
end

-- Waiting, until a message comes or status.dueAt does.
function States.awaitMessage(job)
  local dueAt = job.status.dueAt
  if dueAt and dueAt <= now then return States.makeReady(job) end
  States.move(job, 'waiting')
  if dueAt then Shard.setTimer('waiting', job.id, dueAt) end
end

-- For a recurring job between runs: due at status.dueAt, unless its schedule is paused.
function States.awaitNextRun(job)
  local status = job.status
  status.betweenRuns = status.schedulePaused
  if not status.schedulePaused then return States.enqueue(job) end
  status.dueAt = nil
  States.move(job, 'paused')
end

-- Puts a job that is not loaded, and is in no state, in `state` until it is due.
function States.delayAsText(id, kind, tail, laneId, dueAt, state)
  local dueText = Shard.setTimer(state, id, dueAt)
  Hashes.set(K.delayed, id, state .. '\t' .. dueText .. '\t' .. kind .. '\t' .. tail .. '\n' .. laneId)
  Counts.add(state, kind, 1)
end

-- Makes a job ready that is not loaded, and is in no state.
function States.readyAsText(kind, tail, laneId)
  lastStamp = lastStamp + 1
  Lanes.push(Lanes.get(laneId), format('%d%s', lastStamp, tail))
  Counts.add('ready', kind, 1)
end

function States.releaseKey(job)
  if job.status.holdsKey and job.spec.key then Hashes.set(K.keys, job.spec.key, false) end
  job.status.holdsKey = nil
end

function States.clearExpiry(job)
  if job.status.expiresAt then SortedSets.set(K.timers.expiry, job.id, false) end
  job.status.expiresAt = nil
end

-- For a run that starts afresh. Unread messages stay for it.
function States.clearSteps(job)
  local status, key = job.status, K.steps .. job.id
  if not status.unread then
    if status.hasSteps then call('UNLINK', key) end
    status.hasSteps = nil
    return
  end
  local spent = {}
  for _, label in ipairs(call('HKEYS', key)) do
    local isUnread = string.byte(label) == 1 and cjson.decode(call('HGET', key, label)).state == 'running'
    if not isUnread then spent[#spent + 1] = label end
  end
  callMany('HDEL', key, spent)
end

-- Its earlier children no longer count for it, whatever becomes of them.
function States.forgetChildren(job)
  local status = job.status
  status.children, status.failedChildren, status.childError = nil, nil, nil
  status.generation, status.ownEnding = nil, nil
end

-- Forgets a job, and tells none of those that await it.
function States.remove(job)
  local id = job.id
  leaveState(job)
  States.releaseKey(job)
  States.clearExpiry(job)
  if job.status.hasSteps then call('UNLINK', K.steps .. id) end
  Limits.release(job)
  Jobs.label(id, job.spec, false)
  Jobs.dropArgs(job)
  if job.spec.flow then
    if job.status.holdsNeeds then todo[#todo + 1] = { flow = job.spec.flow, needs = Hashes.get(K.links, 'n' .. id) } end
    Hashes.set(K.links, 'n' .. id, false)
    Hashes.set(K.links, 'f' .. id, false)
    for gate = 0, (job.status.gates or 0) - 1 do Hashes.set(K.links, 'g' .. gate .. ' ' .. id, false) end
  end
  Hashes.set(K.jobs, id, false)
  if job.hadStatus then Hashes.set(K.status, id, false) end
  loaded[id] = false
end
