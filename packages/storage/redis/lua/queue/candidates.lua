-- The lanes that a claim may serve, best first. It merges the node's indexes with the lanes that this exchange has
-- changed. An index is read only as far as the claim gets, so a claim costs by the jobs that it takes.
--#include queue/lanes
--#export Candidates

Candidates = {}
local FIRST_PAGE = 4
-- Two binary heaps, of the lanes without a group and of those with one.
local ungrouped, grouped

local function goesBefore(a, b)
  return a.priority < b.priority or (a.priority == b.priority and a.turn < b.turn)
end

function Candidates.offer(lane)
  local heap = lane.route.grouped and grouped or ungrouped
  local at = #heap + 1
  while at > 1 do
    local parent = (at - at % 2) / 2
    if not goesBefore(lane, heap[parent]) then break end
    heap[at], at = heap[parent], parent
  end
  heap[at], lane.offered = lane, true
end

local function popBest(heap)
  local best, size = heap[1], #heap - 1
  local last, at = heap[size + 1], 1
  heap[size + 1] = nil
  while 2 * at <= size do
    local child = 2 * at
    if child < size and goesBefore(heap[child + 1], heap[child]) then child = child + 1 end
    if not goesBefore(heap[child], last) then break end
    heap[at], at = heap[child], child
  end
  if size > 0 then heap[at] = last end
  return best
end

-- A source is an index that is being read. This offers its next lane.
local function offerNext(source)
  while true do
    local member = source.page[source.next]
    source.next = source.next + 1
    if member then
      local lane = Lanes.get(sub(member, STAMP + 1), Entries.stampOf(member))
      if lane.turn and not lane.offered then
        lane.source = source
        return Candidates.offer(lane)
      end
    elseif #source.page < source.size then
      return
    else
      source.offset, source.size = source.offset + source.size, math.min(4 * source.size, BUDGET)
      source.page, source.next = call('ZRANGE', source.key, source.offset, source.offset + source.size - 1), 1
    end
  end
end

-- False if the index is empty.
local function openIndex(key, ofOneLimit)
  SortedSets.flush(key)
  local page = call('ZRANGE', key, '0', FIRST_PAGE - 1)
  offerNext({ key = key, page = page, next = 1, offset = 0, size = FIRST_PAGE, ofOneLimit = ofOneLimit })
  return page[1] ~= nil
end

function Candidates.gather(node)
  ungrouped, grouped = {}, {}
  for _, lane in pairs(Lanes.touched()) do
    if lane.turn and lane.turn ~= lane.storedTurn then Candidates.offer(lane) end
  end
  local indexes = meta.pools[node.pool].indexes
  for index in pairs(indexes) do
    if not openIndex(Pools.indexKey(node.pool, index), #index > 1) then indexes[index] = nil end
  end
  for _, name in ipairs(meta.placedLanes and { node.name, node.alias } or {}) do
    openIndex(Pools.nodeIndexKey(name, false))
    openIndex(Pools.nodeIndexKey(name, true))
  end
end

-- Takes out the lane to serve next. At equal priority, lanes with a group and lanes without one take turns.
function Candidates.take()
  local plain, group = ungrouped[1], grouped[1]
  if not group then return plain and popBest(ungrouped) end
  local groupGoes = not plain or group.priority < plain.priority or group.priority == plain.priority and meta.groupsTurn
  return popBest(groupGoes and grouped or ungrouped)
end

-- Offers the lane behind this one in its index, unless that waits on the same limit that has `blocked` this one.
function Candidates.follow(lane, blocked)
  local source = lane.source
  lane.source = nil
  if source and not (blocked and source.ofOneLimit) then offerNext(source) end
end

-- The stamp up to which a lane that was just taken may go on giving jobs: 0 if it gives only one, nil for no bound.
function Candidates.rivalTurn(lane)
  if lane.route.grouped or (grouped[1] and grouped[1].priority == lane.priority) then return 0 end
  if ungrouped[1] and ungrouped[1].priority == lane.priority then return ungrouped[1].turn end
end
