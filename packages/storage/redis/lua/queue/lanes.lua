-- Lanes: the lists that ready jobs wait in. A list costs a third of the memory of a sorted set.
--
-- Most jobs wait in the shared lane of their queue and priority, so a claim costs the same whatever the number of job
-- names. A job goes to a lane of its own name if it has a group or a placement, or once a claim has found that it
-- cannot simply start it. A job that leaves from the middle stays as a hole, which is dropped at the front.
--
-- A lane's turn is its place among lanes of its priority: the stamp of its first job, or for a group, of when it was
-- last served. It is false while the lane is empty. The stored turn of a lane without a group may be earlier than its
-- true one, since it is not brought up to date while the lane has no rival.
--#include queue/pools
--#export Lanes

Lanes = {}
local MAX_READ_AHEAD = 1000
-- By id: the lanes that this exchange has touched.
local lanes
local holeBudget
onEachCall(function() lanes, holeBudget = {}, 4 * BUDGET end)

local laneParts = cache(function(id)
  local route, score, group = match(id, '^([^\t]*)\t([^\t]*)\t(.*)$')
  return { route = routes[route], score = score, priority = tonumber(score), group = group }
end)

local function buildLane(id, turn)
  local parts = laneParts[id]
  -- Lua sizes the table once, for 16 fields. `parked`, `stuck`, `borrowing` and `unrivalled` are set where they apply.
  local lane = {
    id = id, route = parts.route, score = parts.score, priority = parts.priority, group = parts.group,
    storedTurn = turn, turn = turn,
    -- page[next] is its next entry. page[1] is at `offset` in the list, unless the page was `pushed` in this exchange.
    -- `unread` says that the list may have more.
    page = NOTHING, next = 1, offset = 0, unread = turn ~= false,
    -- The entries that go behind all those.
    pushes = {},
    headMoved = false, offered = false,
  }
  lanes[id] = lane
  return lane
end

-- `turn` saves a read, for a caller that found the lane in an index.
function Lanes.get(id, turn)
  return lanes[id] or buildLane(id, turn or tonumber(call('HGET', K.turns, id)) or false)
end

function Lanes.prefetch(ids)
  local unknown = {}
  for i = 1, #ids do
    if not lanes[ids[i]] then unknown[#unknown + 1] = ids[i] end
  end
  for i, turn in ipairs(Hashes.getMany(K.turns, unknown)) do
    if not lanes[unknown[i]] then buildLane(unknown[i], tonumber(turn) or false) end
  end
end

function Lanes.touched()
  return lanes
end

function Lanes.push(lane, entry)
  local pushes = lane.pushes
  pushes[#pushes + 1] = entry
  if not lane.turn then lane.turn, lane.headMoved = Entries.stampOf(entry), true end
end

-- False if the lane has no more entries.
local function turnPage(lane, wanted)
  if lane.unread then
    local size = math.min(math.max(wanted, 2 * #lane.page), MAX_READ_AHEAD)
    lane.offset = lane.offset + #lane.page
    lane.page = call('LRANGE', K.lane .. lane.id, lane.offset, lane.offset + size - 1)
    lane.unread = #lane.page == size
  elseif lane.pushes[1] then
    if not lane.pushed and lane.offset + #lane.page > 0 then call('UNLINK', K.lane .. lane.id) end
    lane.page, lane.pushes, lane.pushed = lane.pushes, {}, true
  else
    return false
  end
  lane.next = 1
  lane.ids = meta.holes and Entries.idsOf(lane.page)
  lane.holes = meta.holes and Hashes.getMany(K.holes, lane.ids)
  return true
end

local function setHoles(id, since, count)
  Hashes.set(K.holes, id, count > 0 and since .. format('%d', count))
end

local function holeCount(holes)
  return holes and tonumber(sub(holes, STAMP + 1)) or 0
end

-- The job's value in K.holes, if the lane's next entry is one of its holes.
local function holeAtFront(lane)
  local id = lane.ids and lane.ids[lane.next] or select(2, Entries.parse(lane.page[lane.next]))
  local holes = Hashes.pending(K.holes)[id]
  if holes == nil then holes = lane.holes and lane.holes[lane.next] end
  if Entries.isHole(lane.page[lane.next], holes) then return id, holes end
end

-- The lane's first entry that is not a hole, reading `wanted` entries if it has to read. Nil if the lane is empty, or
-- if it is `stuck` behind more holes than one script may drop.
function Lanes.peek(lane, wanted)
  while lane.page[lane.next] or turnPage(lane, wanted) do
    local entry = lane.page[lane.next]
    if entry then
      if not meta.holes then return entry end
      local id, holes = holeAtFront(lane)
      if not id then return entry end
      if holeBudget == 0 then
        lane.stuck, reply.more = true, true
        Shard.setTimer('parked', lane.id, now)
        return nil
      end
      holeBudget = holeBudget - 1
      setHoles(id, sub(holes, 1, STAMP), holeCount(holes) - 1)
      meta.holes = meta.holes > 1 and meta.holes - 1 or nil
      lane.next, lane.headMoved = lane.next + 1, true
    end
  end
  lane.turn = false
end

-- Takes the entry that peek returned, and returns the one after it.
function Lanes.advance(lane, wanted)
  lane.next, lane.headMoved = lane.next + 1, true
  return not meta.holes and lane.page[lane.next] or Lanes.peek(lane, wanted)
end

-- Brings the lane's turn up to date with its first job, which it returns.
function Lanes.refresh(lane)
  local head = lane.turn and Lanes.peek(lane, 2)
  if head and not lane.route.grouped then lane.turn = Entries.stampOf(head) end
  return head
end

function Lanes.length(lane)
  local inList = lane.pushed and #lane.page or call('LLEN', K.lane .. lane.id) - lane.offset
  return inList - (lane.next - 1) + #lane.pushes
end

local function saveList(lane)
  local key, taken = K.lane .. lane.id, lane.offset + lane.next - 1
  if lane.pushed then
    for from = lane.next, #lane.page, CHUNK do
      call('RPUSH', key, unpack(lane.page, from, math.min(from + CHUNK - 1, #lane.page)))
    end
  elseif taken > 0 then
    call('LTRIM', key, taken, '-1')
  end
  callMany('RPUSH', key, lane.pushes)
end

-- Writes the lane to its list and drops the entries in hand, for a caller that changes its front.
-- Returns the list's key.
function Lanes.rewind(lane)
  saveList(lane)
  lane.page, lane.next, lane.offset, lane.pushed, lane.unread, lane.pushes = NOTHING, 1, 0, false, true, {}
  lane.headMoved, lane.stuck = true, nil
  return K.lane .. lane.id
end

-- `tail` must carry the entry's pushedAt.
function Lanes.pushFront(lane, tail)
  local head = Lanes.refresh(lane) or lane.stuck and lane.page[lane.next]
  local stamp = head and Entries.stampOf(head) - 1 or lastStamp
  call('LPUSH', Lanes.rewind(lane), format('%d', stamp) .. tail)
  lane.turn = lane.route.grouped and lane.turn or stamp
end

-- For a ready job that leaves without being claimed. It may be in either of two lanes.
function Lanes.leaveHole(id, spec)
  setHoles(id, nextStamp(), holeCount(Hashes.get(K.holes, id)) + 1)
  meta.holes = (meta.holes or 0) + 1
  local shared = Entries.sharedLaneOf(spec)
  if shared then Lanes.refresh(Lanes.get(shared)) end
  Lanes.refresh(Lanes.get(Entries.namedLaneOf(spec)))
end

-- Takes a blocked lane out of every index, so that claims do not look at it again until it is reopened.
function Lanes.park(lane)
  lane.parked = true
end

function Lanes.reopen(ids)
  Lanes.prefetch(ids)
  for _, id in ipairs(ids) do
    local lane = lanes[id]
    lane.parked = nil
    if meta.holes then Lanes.refresh(lane) end
    if lane.storedTurn then
      Pools.reindex(lane, false, lane.storedTurn)
      wakeOthers = true
    end
  end
end

-- One page of the work that Pools.reindexAll asked for.
function Lanes.reindexPage()
  local ids = call('ZRANGEBYLEX', K.laneIds, meta.reindexFrom, '+', 'LIMIT', 0, BUDGET)
  Lanes.reopen(ids)
  if #ids == BUDGET then
    meta.reindexFrom, reply.more = '(' .. ids[#ids], true
    return
  end
  meta.reindexFrom = nil
  for _, pool in pairs(meta.pools) do pool.building = nil end
end

local function saveLane(lane)
  local head = lane.headMoved and Lanes.refresh(lane)
  saveList(lane)
  local id, old, new = lane.id, lane.storedTurn, lane.turn
  if lane.unrivalled and old and new and new > old and not lane.parked then return end
  if head then SortedSets.set(K.laneAges, id, sub(head, 1, STAMP)) end
  if old ~= new or lane.parked then Pools.reindex(lane, old, not lane.parked and new) end
  if old == new then return end
  Hashes.set(K.turns, id, new and format('%d', new))
  if old and new then return end
  SortedSets.set(K.laneIds, id, new and '0')
  if not new then SortedSets.set(K.laneAges, id, false) end
  -- Idle nodes know of every lane that already had jobs, so only a new one is news.
  if new and not lane.parked then wakeOthers = true end
  if lane.route.node then
    local placed = (meta.placedLanes or 0) + (new and 1 or -1)
    meta.placedLanes = placed > 0 and placed or nil
  end
end

function Lanes.flush()
  for _, lane in pairs(lanes) do saveLane(lane) end
end
