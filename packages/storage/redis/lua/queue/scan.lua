-- Paging through jobs while they come and go. A scan returns ids and the cursor after them, or nil at the end.
--#include base/buffers
--#include jobs/bundles
--#include jobs/records
--#export Scan

Scan = {}
-- How many entries of other names one page may pass over in shared lanes. They are told by the entry alone.
local MAX_PASSED = 20 * BUDGET

-- The first index from low up to high at which isPast holds.
local function search(low, high, isPast)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if isPast(middle) then high = middle else low = middle + 1 end
  end
  return low
end

local function rankAfter(key, score, id)
  local first, last = call('ZCOUNT', key, '-inf', '(' .. score), call('ZCOUNT', key, '-inf', score)
  return search(first, last, function(rank) return Entries.isIdBefore(id, call('ZRANGE', key, rank, rank)[1]) end)
end

-- A cursor is the score and id of the last job.
function Scan.unfinished(query)
  local key, limit = K.state .. query.state, query.limit
  local score, id = match(query.cursor or '', '^(%d+) (.*)$')
  local from = score and rankAfter(key, score, id) or 0
  local flat, ids = call('ZRANGE', key, from, from + limit - 1, 'WITHSCORES'), {}
  for i = 1, #flat, 2 do ids[#ids + 1] = flat[i] end
  return ids, #ids == limit and format('%d ', flat[#flat]) .. ids[#ids] or nil
end

-- Newest first. A cursor is the stamp of the last job.
function Scan.finished(query)
  local key = K.state .. query.state
  local ids, before = {}, tonumber(match(query.cursor or '', '^%d+')) or 2 ^ 53
  repeat
    local flat = call('ZREVRANGEBYSCORE', key, format('(%d', before), 0, 'WITHSCORES', 'LIMIT', 0, 16)
    for at = 1, #flat, 2 do
      local bundle = Bundles.decode(flat[at]) or { stamp = tonumber(flat[at + 1]), ids = { flat[at] } }
      for n = math.min(#bundle.ids, before - bundle.stamp), 1, -1 do
        ids[#ids + 1] = bundle.ids[n] or nil
        if #ids == query.limit then return ids, format('%d', bundle.stamp + n - 1) end
      end
      before = bundle.stamp
    end
  until #flat == 0
  return ids, nil
end

-- A cursor is the last id.
function Scan.labelled(query)
  local from = query.cursor and '(' .. query.cursor or '-'
  local ids = call('ZRANGEBYLEX', K.label .. query.label, from, '+', 'LIMIT', 0, query.limit)
  return ids, #ids == query.limit and ids[#ids] or nil
end

local function mayHave(route, query)
  if (query.queue or route.queue) ~= route.queue then return false end
  if not (query.name and route.shared) then return (query.name or route.name) == route.name end
  return call('HEXISTS', K.counts, 'ready\t' .. kinds[route.quotedQueue][quoted[query.name]]) == 1
end

-- Adds the lane's wanted entries after the stamp `after` to page.entries. Returns a cursor if the page is full.
local function readLane(laneId, after, query, page)
  local key, entries = K.lane .. laneId, page.entries
  local function isPast(index) return Entries.stampOf(call('LINDEX', key, index)) > after end
  local from = after and search(0, call('LLEN', key), isPast) or 0
  repeat
    local size = page.passed > 0 and BUDGET or query.limit - #entries
    local read = call('LRANGE', key, from, from + size - 1)
    for _, entry in ipairs(read) do
      if not query.name or Entries.parse(entry) == quoted[query.name] then
        entries[#entries + 1] = entry
      else
        page.passed = page.passed + 1
      end
      if #entries == query.limit or page.passed == MAX_PASSED then return sub(entry, 1, STAMP) .. ' ' .. laneId end
    end
    from = from + size
  until #read < size
end

-- A cursor is a stamp and a lane. Shared lanes sort first, so a job that moves to its named lane is still met.
-- Also returns how many entries it looked at, holes included.
function Scan.ready(query)
  local after, from = match(query.cursor or '', '^(%d+) (.*)$')
  local page, cursor = { entries = {}, passed = 0 }, nil
  for i, laneId in ipairs(call('ZRANGEBYLEX', K.laneIds, from and '[' .. from or '-', '+', 'LIMIT', 0, BUDGET + 1)) do
    if i > BUDGET then
      cursor = '0 ' .. laneId
    elseif mayHave(routes[match(laneId, '^[^\t]*')], query) then
      cursor = readLane(laneId, laneId == from and tonumber(after), query, page)
    end
    if cursor then break end
  end
  local ids, live = Entries.idsOf(page.entries), {}
  for i, holes in ipairs(Hashes.getMany(K.holes, ids)) do
    if not Entries.isHole(page.entries[i], holes) then live[#live + 1] = ids[i] end
  end
  return live, cursor, #ids + math.floor(page.passed / 100)
end

-- Leaves out the jobs of another name or queue.
function Scan.filter(query, ids)
  if not (query.name or query.queue) then return ids end
  local kept = {}
  for i, record in ipairs(Hashes.getMany(K.jobs, ids)) do
    local spec = record and Records.parse(record)
    if spec and (query.name or spec.name) == spec.name and (query.queue or spec.queue) == spec.queue then
      kept[#kept + 1] = ids[i]
    end
  end
  return kept
end
