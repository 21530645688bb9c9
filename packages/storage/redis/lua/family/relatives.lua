-- Works through `todo`, a bounded part at a time: what the end of a job, its removal or its retry by hand means for its
-- dependents, prerequisites, parent and children. Items are done in the order in which they were made.
--#include family/children
--#export Relatives

Relatives = {}
local followUpBudget
onEachCall(function() followUpBudget = BUDGET end)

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

-- True once the item is done with.
local function work(item)
  if item.childrenFrom or item.retryChildrenFrom then
    local count = item.childrenFrom and Children.cancelPage(item) or Children.retryPage(item)
    followUpBudget = followUpBudget - count
    return count < BUDGET
  end
  if not eachRelative(item, 'feeds', '^(%d+) ([^\n]*)\n()', Flows.feed) then return false end
  if not eachRelative(item, 'needs', '^()([^\n]*)\n()', Flows.releaseNeed) then return false end
  if item.endsSearch then Children.endSearch(item) end
  if item.parent and item.undo then Children.retried(item) end
  if item.parent and not item.undo then Children.ended(item) end
  return true
end

-- Stores what is left of `todo`, after the first `done` items, for later exchanges.
function Relatives.postpone(done)
  local left = {}
  for i = (done or 0) + 1, #todo do left[#left + 1] = cjson.encode(todo[i]) end
  todo = {}
  callMany('RPUSH', K.todo, left)
  if #left > 0 then meta.todo, reply.more = true, true end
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
