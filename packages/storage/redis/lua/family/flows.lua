-- What the end of a job, or its retry by hand, means for its dependents and prerequisites. An item is one of `todo`.
--#include jobs/finish
--#export Flows

Flows = {}

-- How a job ended, for a message.
function Flows.describe(cause)
  return (cause == 'cancelled' or cause == 'destroyed') and 'was ' .. cause or cause
end

-- Counts an input at a gate, or with `by` -1 takes it back. Returns whether that decided the job's outermost gate, or
-- undid its decision.
local function countAtGate(id, index, success, by)
  while index ~= '-1' do
    local field = 'g' .. index .. ' ' .. id
    local needed, spare, outer = match(Hashes.get(K.links, field) or '', '^(%S+) (%S+) (%S+)$')
    if not needed then return false end
    needed, spare = tonumber(needed), tonumber(spare)
    local wasDecided = needed <= 0 or spare < 0
    if success then needed = needed - by else spare = spare - by end
    Hashes.set(K.links, field, format('%d %d %s', needed, spare, outer))
    if wasDecided == (needed <= 0 or spare < 0) then return false end
    index = outer
  end
  return true
end

-- A dependent that has ended goes on counting, for the day that it is retried.
function Flows.feed(item, job, gate)
  local status = job.status
  if not status.gated then return end
  local success = item.cause == 'completed' or (item.cause == 'failed' and job.spec.runOnFailure == true)
  local need = success and item.cause == 'failed' and not item.undo and Jobs.get(item.id)
  if need and need.spec.flow == item.flow then need.status.isInput, need.changed = true, true end
  if not countAtGate(job.id, gate, success, item.undo and -1 or 1) or item.undo then return end
  if success then status.gated, job.changed = nil, true end
  if status.state ~= 'waiting' then return end
  if success then return States.enqueue(job) end
  local message = 'its prerequisite ' .. item.name .. ' (' .. item.id .. ') ' .. Flows.describe(item.cause)
  if item.cause == 'cancelled' then Finish.cancel(job, message) else Finish.fail(job, 'NEED_FAILED', message) end
end

function Flows.releaseNeed(_, need)
  if (need.status.dependents or 0) == 0 then return end
  need.status.dependents, need.changed = need.status.dependents - 1, true
  Retention.apply(need)
end
