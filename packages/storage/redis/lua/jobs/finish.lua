-- The end of a loaded job. What follows for its relatives is queued in `todo`, which relatives.lua works through.
--#include base/history
--#include fleet/nodes
--#include jobs/mail
--#include jobs/retention
--#export Finish, todo

Finish = {}
todo = nil
onEachCall(function() todo = {} end)

local function queueFollowUp(job, ending, cause)
  local id, spec, status = job.id, job.spec, job.status
  if (spec.flow or spec.parent) and not status.settled then
    status.settled = true
    local item = { id = id, name = spec.name, cause = cause, flow = spec.flow, parent = spec.parent }
    item.feeds = (status.dependents or 0) > 0 and Hashes.get(K.links, 'f' .. id) or nil
    item.needs = status.hasNeeds and Hashes.get(K.links, 'n' .. id) or nil
    if spec.parent and ending.state == 'failed' then item.error = ending.error or '' end
    todo[#todo + 1] = item
  end
  if (status.children or 0) > 0 then
    status.children = nil
    todo[#todo + 1] = { id = id, name = spec.name, cause = cause, childrenFrom = '-' }
  end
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
  status.result, status.error = ending.result, ending.error or status.error
  status.retain, status.finishedAt = ending.retain, now
  status.dueAt, status.pending, status.replacement, status.pauseReason, status.solo = nil, nil, nil, nil, nil
  States.move(job, ending.state)
  Retention.apply(job)
end

-- A failure that storage decides on. Nodes count the others in history.
function Finish.fail(job, code, message)
  History.add(job.spec.name, { 0, 1, 0, 0, 0, 0, 0, 0 })
  Finish.finish(job, { state = 'failed', error = errorText(code, message), retain = code == 'JOB_UNREADABLE' or nil })
end

function Finish.failUnreadable(job)
  Finish.fail(job, 'JOB_UNREADABLE', 'its stored record cannot be decoded: it is damaged, or not ours')
end

function Finish.cancel(job, message, cause)
  if job.owner then Nodes.revoke(job.owner, job.id) end
  local code = cause and 'JOB_DESTROYED' or 'JOB_CANCELLED'
  Finish.finish(job, { state = 'cancelled', error = errorText(code, message) }, cause)
end

-- Swaps a schedule for its changed declaration.
function Finish.replace(old, declaration)
  States.remove(old)
  local job = Jobs.create(old.id, declaration.spec, declaration.args, '')
  local dueAt = job.spec.runAt or now + (job.spec.delay or 0)
  job.status = { dueAt = dueAt, slot = dueAt, watchers = old.status.watchers }
  States.enqueue(job)
end

-- The end of a run, once its children have ended too. A recurring job goes on; any other finishes.
function Finish.conclude(job, ending)
  local old = job.status
  if old.childError and ending.state == 'completed' then
    ending = { state = 'failed', error = old.childError, args = ending.args, next = ending.next }
  end
  old.childError = nil
  if not ending.next and not old.replacement then return Finish.finish(job, ending) end

  for _, watcher in ipairs(Mail.watchersOf(job)) do Mail.notify(job, watcher, ending, true) end
  local watchers = old.watchers or NOTHING
  old.watchers = nil
  for _, watcher in ipairs(watchers) do
    if not watcher.once then append(old, 'watchers', watcher) end
  end
  if old.replacement then return Finish.replace(job, old.replacement) end
  if ending.state == 'completed' and ending.args then Jobs.setArgs(job, ending.args) end
  States.clearSteps(job)
  job.status = {
    state = old.state, watchers = old.watchers, holdsKey = old.holdsKey, node = old.node, startedAt = old.startedAt,
    attempts = old.attempts, error = ending.error, finishedAt = now, slot = ending.next, dueAt = ending.next,
  }
  States.enqueue(job)
end
