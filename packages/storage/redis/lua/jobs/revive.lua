-- Retrying a finished job by hand.
--#include jobs/finish
--#export Revive

Revive = {}

-- Whether a job that ended before its prerequisites let it start may yet be let in by them.
local function canAwaitNeeds(job)
  local spare = match(Hashes.get(K.links, 'g0 ' .. job.id) or '', '^%S+ (%S+)')
  return job.status.holdsNeeds and (tonumber(spare) or -1) >= 0
end

-- False if a twin has the job's unique key.
local function retakeKey(job)
  local spec = job.spec
  if not spec.key or spec.debounce then return true end
  if Hashes.get(K.keys, spec.key) then return false end
  Hashes.set(K.keys, spec.key, job.id)
  job.status.holdsKey = true
  return true
end

-- Has its dependents and its parent count it as unfinished again.
local function unsettle(job)
  local id, spec, status = job.id, job.spec, job.status
  if not status.settled then return end
  status.needsReleased = status.hasNeeds and not status.holdsNeeds or nil
  status.settled, status.holdsNeeds = nil, nil
  -- A child from format 1 cannot tell which run of its parent it belongs to, so it counts for none.
  if spec.parent then status.parentGeneration = status.parentGeneration or 'unknown' end
  todo[#todo + 1] = {
    undo = true, id = id, cause = status.state, flow = spec.flow,
    parent = spec.parent, generation = status.parentGeneration,
    feeds = (status.dependents or 0) > 0 and Hashes.get(K.links, 'f' .. id) or nil,
  }
end

-- The job starts over with fresh attempts. It keeps its steps unless it had completed. If only its children failed, it
-- waits for them again, and does not run. Returns whether it could be retried.
function Revive.job(job)
  local status = job.status
  if job.spec.unreadable or (status.gated and not canAwaitNeeds(job)) or not retakeKey(job) then return false end
  unsettle(job)
  if status.state == 'completed' then States.clearSteps(job) end
  status.failures, status.crashes, status.finishedAt, status.retain, status.discarded = nil, nil, nil, nil, nil
  status.attemptStart, status.sleptUntil = nil, nil
  -- A dependent that has been let in may read the result at any time.
  if (status.dependents or 0) == 0 then status.result = nil end
  if status.generation then
    -- The search for its failed children counts as one more child, so that it cannot end meanwhile.
    status.children = (status.children or 0) + 1
    todo[#todo + 1] = { id = job.id, generation = status.generation, retryChildrenFrom = '-' }
  else
    States.forgetChildren(job)
  end
  status.pending, status.ownEnding = status.ownEnding, nil
  if status.gated or status.pending then States.move(job, 'waiting') else States.makeReady(job) end
  return true
end
