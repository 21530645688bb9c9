-- What the end of a job means for its dependents, prerequisites, parent and children, a bounded part at a time.
--#include jobs/finish
--#export Relatives

Relatives = {}
local followUpBudget
onEachCall(function() followUpBudget = BUDGET end)

local function how(cause)
  return (cause == 'cancelled' or cause == 'destroyed') and 'was ' .. cause or cause
end

-- This mirrors feedGate in core/needs.ts.
local function feedGate(id, index, success)
  while index ~= '-1' do
    local field = 'g' .. index .. ' ' .. id
    local needed, spare, parent = match(Hashes.get(K.links, field) or '0 0 -1', '^(%S+) (%S+) (%S+)$')
    needed, spare = tonumber(needed), tonumber(spare)
    if needed == 0 or spare < 0 then return nil end
    if success then needed = needed - 1 else spare = spare - 1 end
    Hashes.set(K.links, field, format('%d %d %s', needed, spare, parent))
    if needed > 0 and spare >= 0 then return nil end
    index = parent
  end
  return success
end

local function feed(item, job, gate)
  if not job.status.gated or job.status.state ~= 'waiting' then return end
  local success = item.cause == 'completed' or (item.cause == 'failed' and job.spec.runOnFailure == true)
  local opened = feedGate(job.id, gate, success)
  if opened == nil then return end
  if opened then
    job.status.gated = nil
    return States.enqueue(job)
  end
  local message = 'its prerequisite ' .. item.name .. ' (' .. item.id .. ') ' .. how(item.cause)
  if item.cause == 'cancelled' then Finish.cancel(job, message) else Finish.fail(job, 'NEED_FAILED', message) end
end

local function releaseNeed(_, need)
  if (need.status.dependents or 0) == 0 then return end
  need.status.dependents, need.changed = need.status.dependents - 1, true
  Retention.apply(need)
end

-- Works through the lines of item[field], each an id that may have a gate before it. True once none is left.
local function eachRelative(item, field, pattern, visit)
  local text = item[field]
  if not text then return true end
  local ids, gates, at = {}, {}, 1
  while at <= #text and #ids < followUpBudget do
    local n = #ids + 1
    gates[n], ids[n], at = match(text, pattern, at)
  end
  followUpBudget = followUpBudget - #ids
  Jobs.prefetch(ids)
  for i, id in ipairs(ids) do
    local job = loaded[id]
    if job and job.spec.flow == item.flow then visit(item, job, gates[i]) end
  end
  item[field] = at <= #text and sub(text, at) or nil
  return not item[field]
end

local function childEnded(item)
  local parent = Jobs.get(item.parent)
  if not parent or (parent.status.children or 0) == 0 then return end
  local status = parent.status
  if item.error and not status.childError then
    -- A failure far down is named once, so that the text does not grow with each generation.
    local ok, failure = pcall(cjson.decode, item.error)
    local own = 'its descendant ' .. item.name .. ' (' .. item.id .. ') failed'
    status.childError = errorText('CHILD_FAILED', ok and failure.code == 'CHILD_FAILED' and failure.message or own)
  end
  status.children, parent.changed = status.children - 1, true
  local pending = status.pending
  if status.children > 0 or not pending then return end
  status.pending = nil
  Finish.conclude(parent, pending)
end

local function cancelChildren(item)
  local key = K.label .. 'p' .. item.id
  SortedSets.flush(key)
  local ids = call('ZRANGEBYLEX', key, item.childrenFrom, '+', 'LIMIT', 0, BUDGET)
  followUpBudget, item.childrenFrom = followUpBudget - #ids, '(' .. (ids[#ids] or '')
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    local child = loaded[id]
    if child and not FINAL[child.status.state] then
      Finish.cancel(child, 'its parent ' .. item.name .. ' (' .. item.id .. ') ' .. how(item.cause))
    end
  end
  return #ids < BUDGET
end

-- True once the item is done with.
local function work(item)
  if item.childrenFrom then return cancelChildren(item) end
  if not eachRelative(item, 'feeds', '^(%d+) ([^\n]*)\n()', feed) then return false end
  if not eachRelative(item, 'needs', '^()([^\n]*)\n()', releaseNeed) then return false end
  if item.parent then childEnded(item) end
  return true
end

-- Stores what is left of `todo`, after the first `done` items, for later exchanges.
function Relatives.postpone(done)
  local left = {}
  for i = (done or 0) + 1, #todo do left[#left + 1] = cjson.encode(todo[i]) end
  todo = {}
  callMany('RPUSH', K.todo, left)
  if #left > 0 then meta.todo = true end
end

function Relatives.followUp()
  if not (todo[1] or meta.todo) then return end
  local done = 0
  -- An exchange always pays for the jobs that it ended itself, so that the list cannot outgrow the work.
  followUpBudget = followUpBudget + 3 * #todo
  while followUpBudget > 0 do
    local text = meta.todo and call('LPOP', K.todo)
    if not text then meta.todo = nil end
    local item = text and cjson.decode(text) or todo[done + 1]
    if not item then break end
    followUpBudget = followUpBudget - 1
    local finished = work(item)
    if text and not finished then call('LPUSH', K.todo, cjson.encode(item)) end
    if finished and not text then done = done + 1 end
  end
  Relatives.postpone(done)
  if meta.todo then reply.more = true end
end
