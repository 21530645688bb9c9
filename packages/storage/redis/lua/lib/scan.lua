-- Paging through jobs while they come and go. Each function returns ids and the cursor after them, or nil at the end.
--#include rules
--#include records

local Scan = {}

local function isWanted(query, queue, name)
  return (query.name or name) == name and (query.queue or queue) == queue
end

-- Lua's own comparison follows the server's locale, and a sorted set's does not.
local function bytesBefore(a, b)
  for i = 1, math.min(#a, #b) do
    local x, y = string.byte(a, i), string.byte(b, i)
    if x ~= y then return x < y end
  end
  return #a < #b
end

-- The first index from low up to high at which isPast holds.
local function search(low, high, isPast)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if isPast(middle) then high = middle else low = middle + 1 end
  end
  return low
end

-- A cursor is the score and id of the last job. Finished jobs go newest first, and their scores are unique.
function Scan.sorted(query)
  local key, limit = K.state .. query.state, query.limit
  local score, id = string.match(query.cursor or '', '^(%d+) (.*)$')
  local flat
  if FINAL[query.state] then
    flat = call('ZREVRANGEBYSCORE', key, score and '(' .. score or '+inf', '-inf', 'WITHSCORES', 'LIMIT', 0, limit)
  else
    local from = score and search(call('ZCOUNT', key, '-inf', '(' .. score), call('ZCOUNT', key, '-inf', score), function(rank)
      return bytesBefore(id, call('ZRANGE', key, rank, rank)[1])
    end) or 0
    flat = call('ZRANGE', key, from, from + limit - 1, 'WITHSCORES')
  end
  local ids = {}
  for i = 1, #flat, 2 do ids[#ids + 1] = flat[i] end
  return ids, #ids == limit and format('%d ', flat[#flat]) .. ids[#ids] or nil
end

-- A cursor is the last id.
function Scan.labelled(query)
  local from = query.cursor and '(' .. query.cursor or '-'
  local ids = call('ZRANGEBYLEX', K.label .. query.label, from, '+', 'LIMIT', 0, query.limit)
  return ids, #ids == query.limit and ids[#ids] or nil
end

local function readLane(lane, after, wanted, entries)
  local key = K.lane .. lane
  local from = after and search(0, call('LLEN', key), function(index)
    return tonumber(string.sub(call('LINDEX', key, index), 1, STAMP)) > after
  end) or 0
  for _, entry in ipairs(call('LRANGE', key, from, from + wanted - 1)) do entries[#entries + 1] = entry end
end

-- A cursor is a stamp and a lane. Also returns the lanes' entries, some of which may be holes.
function Scan.ready(query)
  local after, from = string.match(query.cursor or '', '^(%d+) (.*)$')
  local names = call('ZRANGEBYLEX', K.laneNames, from and '[' .. from or '-', '+', 'LIMIT', 0, BUDGET)
  local entries, ids, cursor = {}, {}, nil
  for i, lane in ipairs(names) do
    if i == BUDGET then
      cursor = '0 ' .. lane
      break
    end
    local route = cjson.decode(string.match(lane, '^[^\t]*'))
    if isWanted(query, route[1], route[2]) then readLane(lane, lane == from and tonumber(after), query.limit - #entries, entries) end
    if #entries == query.limit then
      cursor = string.sub(entries[#entries], 1, STAMP) .. ' ' .. lane
      break
    end
  end
  for i, entry in ipairs(entries) do ids[i] = string.sub(entry, STAMP + 1) end
  return ids, cursor, entries
end

-- Leaves out holes, and jobs of another name or queue.
function Scan.filter(query, ids, entries)
  if not (entries or query.name or query.queue) then return ids end
  local records = (query.name or query.queue) and not entries and getMany(K.jobs, ids)
  local statuses, running = entries and getMany(K.status, ids), entries and getMany(K.running, ids)
  local kept = {}
  for i, id in ipairs(ids) do
    local wanted
    if entries then
      wanted = not running[i] and Records.isCurrent(entries[i], statuses[i] and Records.status(statuses[i]) or { state = 'ready' })
    elseif records[i] then
      local spec = Records.parse(records[i])
      wanted = isWanted(query, spec.queue, spec.name)
    end
    if wanted then kept[#kept + 1] = id end
  end
  return kept
end
