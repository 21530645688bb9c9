-- The end of a job. What follows for its relatives is queued in `todo`.
--#include states
--#include mail
--#include history
--#include nodes

local Finish = {}
-- The final states whose count of kept jobs may be over, with the count.
local overKept = {}

-- Removes a finished job, or sets how long it stays, once no other needs it.
function Finish.retire(job)
  local status = job.status
  if (status.dependents or 0) > 0 or not FINAL[status.state] or status.retain then return end
  local rule = job.spec.keep and { after = job.spec.keep } or retentionOf(status.state)
  if rule == true then return States.remove(job) end
  if rule == false then return end
  if rule.after then setTimer(K.purge, job.id, status.finishedAt + rule.after) end
  if rule.keep then
    write(zsetWrites, K.kept .. status.state, job.id, stamp())
    overKept[status.state] = { keep = math.ceil(rule.keep / meta.shards), added = 1 + (overKept[status.state] or { added = 0 }).added }
  end
end

function Finish.trimKept()
  for state, over in pairs(overKept) do
    flushKey(zsetWrites, K.kept .. state)
    local excess = math.min(call('ZCARD', K.kept .. state) - over.keep, over.added + BUDGET)
    local ids = excess > 0 and call('ZRANGE', K.kept .. state, 0, excess - 1) or {}
    Jobs.prefetch(ids)
    for _, id in ipairs(ids) do
      if loaded[id] then States.remove(loaded[id]) else write(zsetWrites, K.kept .. state, id, false) end
    end
  end
end

local function queueFollowUp(job, ending, cause)
  local id, spec, status = job.id, job.spec, job.status
  if (spec.flow or spec.parent) and not status.settled then
    status.settled = true
    local item = { id = id, name = spec.name, cause = cause, flow = spec.flow, parent = spec.parent }
    item.feeds = (status.dependents or 0) > 0 and hashGet(K.links, 'f' .. id) or nil
    item.needs = status.hasNeeds and hashGet(K.links, 'n' .. id) or nil
    if spec.parent and ending.state == 'failed' then item.error = ending.error or '' end
    todo[#todo + 1] = item
  end
  if (status.children or 0) > 0 then
    status.children = nil
    todo[#todo + 1] = { id = id, name = spec.name, cause = cause, childrenFrom = '-' }
  end
end

function Finish.finish(job, ending, cause)
  local status = job.status
  for _, watcher in ipairs(Mail.watchersOf(job)) do Mail.notify(job, watcher, ending) end
  status.watchers = nil
  queueFollowUp(job, ending, cause or ending.state)
  if (status.dependents or 0) == 0 and not ending.retain and not job.spec.keep and retentionOf(ending.state) == true then
    return States.remove(job)
  end

  States.releaseKey(job)
  States.clearExpiry(job)
  Limits.release(job)
  status.result, status.error, status.retain, status.finishedAt = ending.result, ending.error or status.error, ending.retain, now
  status.dueAt, status.pending, status.replacement, status.pauseReason, status.solo = nil, nil, nil, nil, nil
  States.move(job, ending.state)
  Finish.retire(job)
end

-- A failure that storage decides on. Nodes count the others.
function Finish.fail(job, code, message)
  History.add(job.spec.name, { 0, 1, 0, 0, 0, 0, 0, 0 })
  Finish.finish(job, { state = 'failed', error = errorText(code, message), retain = code == 'JOB_UNREADABLE' or nil })
end

function Finish.failUnreadable(job)
  Finish.fail(job, 'JOB_UNREADABLE', 'its stored record cannot be decoded: it is damaged, or not ours')
end

function Finish.cancel(job, message, cause)
  if job.owner then Nodes.revoke(job.owner, job.id) end
  Finish.finish(job, { state = 'cancelled', error = errorText(cause and 'JOB_DESTROYED' or 'JOB_CANCELLED', message) }, cause)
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
  local watchers = old.watchers or {}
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
