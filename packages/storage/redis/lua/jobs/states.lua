-- Moving a loaded job between states, and so between the indexes that go with them.
--#include jobs/finished
--#include jobs/jobs
--#include queue/limits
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
  if front then return Lanes.pushFront(Lanes.get(Entries.namedLaneOf(spec)), tail, readyAt) end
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
  job.status.dueAt = nil
  States.move(job, 'ready', front)
end

-- Ready, or in waitingState until status.dueAt.
function States.enqueue(job, waitingState)
  if (job.status.dueAt or 0) <= now then States.makeReady(job) else States.move(job, waitingState or 'scheduled') end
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

function States.clearSteps(job)
  if job.status.hasSteps then call('UNLINK', K.steps .. job.id) end
  job.status.hasSteps = nil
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
  States.clearSteps(job)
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
