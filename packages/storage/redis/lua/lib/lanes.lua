-- Ready jobs. A route is all that decides who may run a job; it has a lane for each priority and group.
--
-- A lane is a list, which costs a quarter of the memory of a sorted set. A job that leaves from the middle is left
-- there as a hole, and is dropped when it reaches the front.
--#include jobs
--#include routes

local Lanes = {}
local lanes = {}
local holeBudget = 4 * BUDGET

local function build(id, state)
  local route, suffix, priority, group = string.match(id, '^([^\t]*)(\t([^\t]*)\t(.*))$')
  local size, holes, turn, open
  if state then size, holes, turn, open = string.match(state, '^(%d+) (%d+) (%d+) (%d)') end
  open = open == '1'
  -- With every field here, Lua sizes the table once.
  lanes[id] = {
    id = id, key = K.lane .. id, route = route, suffix = suffix, priority = priority, group = group,
    size = tonumber(size or 0), holes = tonumber(holes or 0), turn = turn, first = false, taken = 0, read = {}, pushes = {},
    stored = state, changed = false, open = open, wasOpen = open, indexedAs = open and turn .. suffix, member = false,
  }
  return lanes[id]
end

function Lanes.get(id)
  return lanes[id] or build(id, call('HGET', K.lanes, id))
end

function Lanes.prefetch(ids)
  for i, state in ipairs(getMany(K.lanes, ids)) do
    if not lanes[ids[i]] then build(ids[i], state) end
  end
end

function Lanes.idOf(spec)
  if not spec.lane then
    local route = cjson.encode({ spec.queue, spec.name, spec.node or false, spec.strictNode or false, spec.notNode or false, spec.group ~= nil })
    spec.lane = route .. '\t' .. format('%d', spec.priority) .. '\t' .. (spec.group or '')
  end
  return spec.lane
end

function Lanes.of(spec)
  return Lanes.get(Lanes.idOf(spec))
end

-- Brings the list itself up to date.
local function settleList(lane)
  if lane.taken == 0 and not lane.pushes[1] and not lane.read[1] then return end
  if lane.taken > 0 then call('LTRIM', lane.key, lane.taken, -1) end
  if #lane.pushes > 0 then callMany('RPUSH', lane.key, lane.pushes) end
  lane.taken, lane.read, lane.pushes = 0, {}, {}
end

local function grow(lane, entry)
  if lane.size == 0 then lane.turn, lane.open, lane.first = string.sub(entry, 1, STAMP), true, entry end
  lane.size, lane.changed = lane.size + 1, true
end

function Lanes.push(lane, entry)
  lane.pushes[#lane.pushes + 1] = entry
  grow(lane, entry)
end

-- Every second item of ids, from first to last.
function Lanes.pushNew(lane, ids, first, last)
  local pushes, n, at = lane.pushes, #lane.pushes, lastStamp
  for i = first, last, 2 do
    n, at = n + 1, at + 1
    pushes[n] = format('%d', at) .. ids[i]
  end
  grow(lane, pushes[n - (at - lastStamp) + 1])
  lane.size, lastStamp = lane.size + (at - lastStamp) - 1, at
end

-- Returns the job's stamp, which keeps the list in order. One that keeps its age stays ahead of other lanes too.
function Lanes.pushFront(lane, id, readyAt)
  settleList(lane)
  local first = call('LINDEX', lane.key, 0)
  local at = first and format('%d', string.sub(first, 1, STAMP) - 1) or stamp()
  if readyAt then at = format('%d', math.min(tonumber(at), readyAt * 1000)) end
  call('LPUSH', lane.key, at .. id)
  grow(lane, at .. id)
  lane.first = at .. id
  return at
end

local function shrink(lane)
  lane.size, lane.changed = lane.size - 1, true
  if lane.size > 0 then return end
  call('UNLINK', lane.key)
  lane.size, lane.holes, lane.taken, lane.read, lane.pushes, lane.open, lane.first = 0, 0, 0, {}, {}, false, nil
end

function Lanes.leaveHole(lane)
  lane.holes = lane.holes + 1
  shrink(lane)
end

local function readAhead(lane, wanted)
  if #lane.pushes > 0 then settleList(lane) end
  local entries = call('LRANGE', lane.key, lane.taken, lane.taken + wanted - 1)
  if lane.taken == 0 then lane.read = entries else
    for i = 1, #entries do lane.read[lane.taken + i] = entries[i] end
  end
  if lane.holes == 0 then return end
  local ids = {}
  for i = 1, #entries do ids[i] = string.sub(entries[i], STAMP + 1) end
  Jobs.prefetch(ids)
end

-- Its first entry that is not a hole. Nil if it is empty, or has more holes than one script may drop.
function Lanes.peek(lane, wanted)
  while lane.size > 0 do
    if not lane.read[lane.taken + 1] then readAhead(lane, wanted) end
    local entry = lane.read[lane.taken + 1]
    if not entry then
      -- Only damage to its records can leave a lane shorter than its count.
      lane.size = 1
      return shrink(lane)
    end
    lane.first = entry
    if lane.holes == 0 then return entry end
    local job = Jobs.get(string.sub(entry, STAMP + 1))
    if job and Records.isCurrent(entry, job.status) then return entry end
    if holeBudget == 0 then
      reply.more = true
      return nil
    end
    holeBudget, wanted = holeBudget - 1, 100
    lane.taken, lane.holes, lane.changed = lane.taken + 1, lane.holes - 1, true
  end
end

-- Takes the entry that peek returned and, up to `wanted`, those that it read behind it. Returns how many.
function Lanes.take(lane, wanted, into)
  local read, from, n = lane.read, lane.taken, #into
  local many = math.min(wanted, lane.size, #read - from)
  for i = 1, many do into[n + i] = read[from + i] end
  lane.taken, lane.size, lane.first = from + many, lane.size - many + 1, nil
  shrink(lane)
  return many
end

function Lanes.setOpen(lane, open)
  if lane.size > 0 then lane.open, lane.changed = open, true end
end

local function save(lane)
  if lane.size > 0 and (lane.holes > 0 or (lane.taken > 0 and not lane.first)) then Lanes.peek(lane, 1) end
  settleList(lane)
  if lane.size == 0 then
    if lane.stored then
      write(hashWrites, K.lanes, lane.id, false)
      write(zsetWrites, K.laneNames, lane.id, false)
      write(zsetWrites, K.laneAges, lane.id, false)
    end
    lane.stored = false
    return
  end
  if lane.first then
    local at = string.sub(lane.first, 1, STAMP)
    write(zsetWrites, K.laneAges, lane.id, at)
    if lane.group == '' then lane.turn = at end
  end
  if not lane.stored then write(zsetWrites, K.laneNames, lane.id, '0') end
  lane.stored = true
  write(hashWrites, K.lanes, lane.id, format('%d %d %s %d', lane.size, lane.holes, lane.turn, lane.open and 1 or 0))
end

-- Writes the lanes that changed, and the indexes that a claim reads.
function Lanes.flush()
  local moved = {}
  for _, lane in pairs(lanes) do
    if lane.changed then
      save(lane)
      lane.changed, lane.member = false, lane.open and lane.turn .. lane.suffix
      if lane.member ~= lane.indexedAs then moved[#moved + 1] = lane end
    end
  end
  if moved[1] then Routes.reindex(moved) end
end

-- Idle nodes know of every lane that was already open, so only one that has just opened is news.
function Lanes.anyOpened()
  for _, lane in pairs(lanes) do
    if lane.open and not lane.wasOpen then return true end
  end
  return false
end
