-- What a parent and its children mean for each other. An item is one of `todo`.
--
-- The children of one run of a parent are a generation. A parent counts only those of its current one.
--#include family/flows
--#include jobs/revive
--#export Children

Children = {}

local function parentOf(id, generation)
  local parent = Jobs.get(id)
  return parent and parent.status.generation == generation and parent or nil
end

local function countOff(parent)
  local status = parent.status
  status.children, parent.changed = status.children - 1, true
  local pending = status.pending
  if status.children > 0 or not pending then return end
  status.pending = nil
  Finish.conclude(parent, pending)
end

function Children.ended(item)
  local parent = parentOf(item.parent, item.generation)
  if not parent or (parent.status.children or 0) == 0 then return end
  local status = parent.status
  if item.error then status.failedChildren = (status.failedChildren or 0) + 1 end
  if item.error and not status.childError then
    -- A failure far down is named once, so that the text does not grow with each generation.
    local ok, failure = pcall(cjson.decode, item.error)
    local own = 'its descendant ' .. item.name .. ' (' .. item.id .. ') failed'
    status.childError = errorText('CHILD_FAILED', ok and failure.code == 'CHILD_FAILED' and failure.message or own)
  end
  countOff(parent)
end

function Children.retried(item)
  local parent = parentOf(item.parent, item.generation)
  if not parent then return end
  local status = parent.status
  status.children, parent.changed = (status.children or 0) + 1, true
  if item.cause ~= 'failed' or not status.failedChildren then return end
  status.failedChildren = status.failedChildren > 1 and status.failedChildren - 1 or nil
  status.childError = status.failedChildren and errorText('CHILD_FAILED', 'one of its descendants failed')
end

-- Visits a page of the job's children after item[cursor]. Returns how many there were.
local function eachChild(item, cursor, visit)
  local key = K.label .. 'p' .. item.id
  SortedSets.flush(key)
  local ids = call('ZRANGEBYLEX', key, item[cursor], '+', 'LIMIT', 0, BUDGET)
  item[cursor] = '(' .. (ids[#ids] or '')
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    if loaded[id] then visit(loaded[id]) end
  end
  return #ids
end

function Children.cancelPage(item)
  local message = 'its parent ' .. item.name .. ' (' .. item.id .. ') ' .. Flows.describe(item.cause)
  return eachChild(item, 'childrenFrom', function(child)
    local isOfThatRun = not item.generation or child.status.parentGeneration == item.generation
    if isOfThatRun and not FINAL[child.status.state] then Finish.cancel(child, message) end
  end)
end

function Children.retryPage(item)
  local count = eachChild(item, 'retryChildrenFrom', function(child)
    local state = child.status.state
    if child.status.parentGeneration ~= item.generation then return end
    if not FINAL[state] or (state == 'failed' and Revive.job(child)) then item.found = true end
  end)
  -- This goes behind the items of the children that were retried.
  if count < BUDGET then
    todo[#todo + 1] = { id = item.id, generation = item.generation, found = item.found, endsSearch = true }
  end
  return count
end

-- If the failed children are no longer stored, only running the parent again can make up for them.
function Children.endSearch(item)
  local parent = parentOf(item.id, item.generation)
  if not parent then return end
  local status = parent.status
  if item.found or not status.failedChildren then return countOff(parent) end
  States.forgetChildren(parent)
  parent.changed = true
  if not status.pending then return end
  status.pending = nil
  States.makeReady(parent)
end
