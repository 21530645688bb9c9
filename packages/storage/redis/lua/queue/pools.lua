-- A pool is the nodes that take the same queues and priorities, and define the same jobs with the same limits. Each
-- pool has indexes of the lanes that it can claim from, so other lanes cost it nothing, however many there are:
--   p         its lanes without a group
--   g         its lanes with a group
--   "name"    the lanes, without a group, of one job that has limits. A claim reads it only if the limits have room.
-- Lanes whose jobs name a node are also in the indexes of that name, @p and @g.
--
-- meta.pools has, by pool id: how many nodes it has, which of its indexes may have members, and `building` until
-- those have all its lanes.
--#include base/shard
--#include queue/entries
--#export Pools, NO_LIMITS

Pools = {}
NO_LIMITS = {}

-- By the pool's key. A pool's id is a digest of its definition, which therefore never changes.
local definitions = cache(function(key)
  local definition = cjson.decode(call('HGET', key, '') or '{}')
  definition.minPriority = definition.minPriority or -math.huge
  definition.maxPriority = definition.maxPriority or math.huge
  -- By quoted job name; false for a job that the pool does not define.
  definition.limits = cache(function(quotedName)
    local text = call('HGET', key, quotedName)
    return text and (text == '{}' and NO_LIMITS or cjson.decode(text))
  end)
  return definition
end)

function Pools.definition(id)
  return definitions[K.pool .. id]
end

function Pools.indexKey(owner, index)
  return K.index .. owner .. ':' .. index
end

function Pools.nodeIndexKey(nodeName, grouped)
  return Pools.indexKey(grouped and '@g' or '@p', nodeName)
end

function Pools.takesPriority(definition, priority)
  return priority >= definition.minPriority and priority <= definition.maxPriority
end

function Pools.takesQueue(definition, route)
  return not route.strictNode and (not definition.queues or definition.queues[route.queue] == true)
end

-- Which of the pool's indexes the lane belongs in, if any.
local function indexOf(definition, lane)
  local route = lane.route
  if not (Pools.takesQueue(definition, route) and Pools.takesPriority(definition, lane.priority)) then return nil end
  if route.shared then return 'p' end
  local limits = definition.limits[route.quotedName]
  if not limits then return nil end
  if route.grouped then return 'g' end
  return limits == NO_LIMITS and 'p' or route.quotedName
end

local function moveMember(key, old, new, score)
  local pending = SortedSets.pending(key)
  if old then pending[old] = false end
  if new then pending[new] = score end
end

-- Moves a lane from one turn to another in every index that it belongs in. Either turn may be false.
function Pools.reindex(lane, oldTurn, newTurn)
  local old = oldTurn and format('%d', oldTurn) .. lane.id
  local new = newTurn and format('%d', newTurn) .. lane.id
  for id, pool in pairs(meta.pools) do
    local index = indexOf(Pools.definition(id), lane)
    if index then moveMember(Pools.indexKey(id, index), old, new, lane.score) end
    if index and new then pool.indexes[index] = true end
  end
  local route = lane.route
  if route.node then moveMember(Pools.nodeIndexKey(route.node, route.grouped), old, new, lane.score) end
end

-- Has every lane put back in its indexes, a page an exchange. Lanes that are still blocked are then parked again.
function Pools.reindexAll()
  meta.reindexFrom = '-'
end

-- `fields` are the fields and values of the pool's definition.
function Pools.join(id, fields)
  callMany('HSET', K.pool .. id, fields)
  definitions[K.pool .. id] = nil
  if not meta.pools[id] then
    meta.pools[id] = { nodes = 0, indexes = {}, building = true }
    Pools.reindexAll()
  end
  meta.pools[id].nodes = meta.pools[id].nodes + 1
end

function Pools.leave(id)
  local pool = meta.pools[id]
  if not pool then return end
  pool.nodes = pool.nodes - 1
  if pool.nodes > 0 then return end
  meta.pools[id] = nil
  call('UNLINK', K.pool .. id)
  for index in pairs(pool.indexes) do SortedSets.delete(Pools.indexKey(id, index)) end
  -- Its limits may have parked lanes that the other pools can serve.
  if next(meta.pools) then Pools.reindexAll() end
end
