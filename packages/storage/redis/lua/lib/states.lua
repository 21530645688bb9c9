-- Moving a job between states, and so between the indexes that go with them.
--#include limits

local States = {}

local function leaveState(job)
  local state = job.status.state
  if not state then return end
  count(state, job.kind, -1)
  if state == 'ready' then
    if not job.takenFromLane then Lanes.leaveHole(Lanes.of(job.spec)) end
    job.status.stamp, job.takenFromLane = nil, nil
  elseif state == 'running' then
    write(hashWrites, K.running, job.id, false)
    job.owner = nil
  else
    write(zsetWrites, K.state .. state, job.id, false)
    if FINAL[state] then
      write(zsetWrites, K.purge, job.id, false)
      write(zsetWrites, K.kept .. state, job.id, false)
    end
  end
end

function States.move(job, state, front)
  local status = job.status
  -- A plain job has no status to note its age in, and has been ready since it was enqueued.
  local readyAt = job.owner and (status.readyAt or job.enqueuedAt)
  status.readyAt = state == 'running' and status.stamp and math.floor(status.stamp / 1000) or nil
  leaveState(job)
  status.state, job.changed = state, true
  count(state, job.kind, 1)
  if state == 'ready' then
    local lane = Lanes.of(job.spec)
    status.stamp = front and Lanes.pushFront(lane, job.id, readyAt) or stamp()
    if not front then Lanes.push(lane, status.stamp .. job.id) end
  elseif state == 'scheduled' or state == 'retrying' then setTimer(K.state .. state, job.id, status.dueAt)
  elseif state ~= 'running' then write(zsetWrites, K.state .. state, job.id, stamp()) end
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

function States.releaseKey(job)
  if job.status.holdsKey and job.spec.key then write(hashWrites, K.keys, job.spec.key, false) end
  job.status.holdsKey = nil
end

function States.clearExpiry(job)
  if job.status.expiresAt then write(zsetWrites, K.expiry, job.id, false) end
  job.status.expiresAt = nil
end

function States.clearSteps(job)
  if job.status.hasSteps then call('UNLINK', K.steps .. job.id) end
  job.status.hasSteps = nil
end

-- Forgets a job, and tells nobody.
function States.remove(job)
  local id, status = job.id, job.status
  leaveState(job)
  States.releaseKey(job)
  States.clearExpiry(job)
  States.clearSteps(job)
  Limits.release(job)
  Jobs.label(job, false)
  if job.spec.flow then
    write(hashWrites, K.links, 'n' .. id, false)
    write(hashWrites, K.links, 'f' .. id, false)
    for gate = 0, (status.gates or 0) - 1 do write(hashWrites, K.links, 'g' .. gate .. ' ' .. id, false) end
  end
  write(hashWrites, K.jobs, id, false)
  if job.hadStatus then write(hashWrites, K.status, id, false) end
  loaded[id] = false
end
