-- The end of a loaded job. What follows for its relatives is queued in `todo`, for family/relatives.lua.
--#include base/history
--#include fleet/nodes
--#include jobs/failures
--#include jobs/mail
--#include jobs/retention
--#include jobs/schedules
--#export Finish

Finish = {}

local function queueFollowUp(job, ending, cause)
  local id, spec, status = job.id, job.spec, job.status
  if (spec.flow or spec.parent) and not status.settled then
    status.settled = true
    local item = { id = id, name = spec.name, cause = cause, flow = spec.flow }
    item.parent, item.generation = spec.parent, status.parentGeneration
    item.feeds = (status.dependents or 0) > 0 and Hashes.get(K.links, 'f' .. id) or nil
    if status.hasNeeds and not status.needsReleased then
      status.holdsNeeds = Retention.keepsInputs(job, ending) or nil
      item.needs = not status.holdsNeeds and Hashes.get(K.links, 'n' .. id) or nil
    end
    if spec.parent and ending.state == 'failed' then item.error = ending.error or '' end
    todo[#todo + 1] = item
  end
  local hasChildren = (status.children or 0) > 0
  if hasChildren then
    todo[#todo + 1] = { id = id, name = spec.name, cause = cause, generation = status.generation, childrenFrom = '-' }
  end
  -- A failed parent remembers its failed children, so that a retry by hand can go on from them.
  if hasChildren or ending.state ~= 'failed' or not status.failedChildren then States.forgetChildren(job) end
end

-- `cause` is 'destroyed' for a job that ends as cancelled on its way to removal.
function Finish.finish(job, ending, cause)
  local status = job.status
  for _, watcher in ipairs(Mail.watchersOf(job)) do Mail.notify(job, watcher, ending) end
  status.watchers = nil
  queueFollowUp(job, ending, cause or ending.state)
  local isWanted = (status.dependents or 0) > 0 or ending.retain or job.spec.keep
  if not isWanted and Retention.ruleFor(ending.state) == true then return States.remove(job) end

  States.releaseKey(job)
  States.clearExpiry(job)
  Limits.release(job)
  -- A dependent that an earlier run let in still needs that run's result.
  local keepsResult = ending.state ~= 'completed' and (status.dependents or 0) > 0
  status.result, status.error = ending.result or keepsResult and status.result or nil, ending.error or status.error
  status.retain, status.finishedAt = ending.retain, now
  status.dueAt, status.pending, status.replacement, status.pauseReason = nil, nil, nil, nil
  status.solo, status.untried, status.waitsFor, status.schedulePaused, status.betweenRuns = nil, nil, nil, nil, nil
  States.move(job, ending.state)
  Retention.apply(job)
end

-- Storage decided on this failure, so it is counted here, and waits for a node to run its hook.
local function noteOwnFailure(job, failure)
  History.add(job.spec.name, { 0, 1, 0, 0, 0, 0, 0, 0 })
  Failures.note(job, failure)
end

-- A failure that storage decides on.
function Finish.fail(job, code, message)
  local failure = errorText(code, message)
  noteOwnFailure(job, failure)
  Finish.finish(job, { state = 'failed', error = failure, retain = code == 'JOB_UNREADABLE' or nil })
end

function Finish.failUnreadable(job)
  Finish.fail(job, 'JOB_UNREADABLE', 'its stored record cannot be decoded: it is damaged, or not ours')
end

function Finish.cancel(job, message, cause)
  if job.owner then Nodes.revoke(job) end
  local code = cause and 'JOB_DESTROYED' or 'JOB_CANCELLED'
  Finish.finish(job, { state = 'cancelled', error = errorText(code, message) }, cause)
end

-- The end of a run, once its children have ended too. A recurring job goes on; any other finishes.
function Finish.conclude(job, own)
  local status, ending = job.status, own
  if status.childError and own.state == 'completed' then
    ending = { state = 'failed', error = status.childError, args = own.args, next = own.next }
    status.ownEnding = own
    noteOwnFailure(job, ending.error)
  elseif own.uncounted then
    History.add(job.spec.name, { 1, 0, 0, 0, 0, 0, 0, 0 })
  end
  if ending.next or status.replacement then return Schedules.endRun(job, ending) end
  Finish.finish(job, ending)
end

-- Fails the run of a job that a node has, because what the node reports of it cannot be stored.
function Finish.failRun(job, failure, nextSlot)
  Nodes.revoke(job)
  Limits.release(job)
  -- Only a node can work out the next slot, so without one, a node ends this run of a recurring job.
  if not nextSlot and (job.spec.period or job.spec.cron) then
    job.status.doomed = failure
    return States.makeReady(job, true)
  end
  noteOwnFailure(job, failure)
  Finish.conclude(job, { state = 'failed', error = failure, next = nextSlot })
end
