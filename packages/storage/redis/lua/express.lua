-- A short exchange for plain jobs. It ends those that completed. Then it starts pushed ones if nothing waits, or claims
-- from the one lane that all waiting jobs are in. Its node has done the thinking (express.ts), so this only checks that
-- nothing stands in the way. If anything does, it writes nothing and returns false, and the same exchange goes to
-- exchange.lua. Else it returns { now, the stamp before its notices, wakeAt, claimed entries, their records }.
--#include handout
--#include keys
--#include rules

local sender, applied, sequence, version, nodeId, free, running, receipts, laneId, slots = unpack(ARGV, 1, 10)

-- The rest of ARGV is sections, each led by its length. Returns the first and the last index of the next.
local cursor = 11
local function section()
  local first = cursor + 1
  cursor = first + ARGV[cursor]
  return first, cursor - 1
end

local stored = call('MGET', K.meta, K.sender .. sender)
if not stored[1] or string.match(stored[2] or '', '^%d+') ~= applied then return false end
local meta = cjson.decode(stored[1])
if meta.format ~= tonumber(version) or meta.todo or meta.paused or (meta.nextAt and meta.nextAt <= now) then return false end
local node = cjson.decode(call('HGET', K.nodes, nodeId) or 'false')
if not node or node.starts or node.revoked then return false end
if call('HLEN', K.routes) ~= (laneId == '' and 0 or 1) then return false end
local time, nodeName, entries, bundles = format('%d', now), cjson.encode(node.name), '', nil

-- To the counts, by field.
local changes = {}

-- For each link: its sender, and the numbers of its first and last batch.
local firstToken, lastToken = section()
for at = firstToken, lastToken, 3 do
  if tonumber(ARGV[at + 1]) <= (tonumber(call('GET', K.pushed .. ARGV[at])) or -1) then return false end
end

-- The ids of the jobs that completed, as JSON, which is less work for the node than an argument each.
local ended = cjson.decode(ARGV[cursor])
cursor = cursor + 1
local anyStatus = (ended[1] or laneId ~= '') and call('EXISTS', K.status) == 1
if ended[1] then
  local statuses = anyStatus and call('HMGET', K.status, unpack(ended)) or {}
  local values = call('HMGET', K.running, unpack(ended))
  local field
  for i = 1, #values do
    if statuses[i] or not values[i] then return false end
    if values[i] ~= values[i - 1] then
      local owner, kind = string.match(values[i], '^([^\t]*)\t%d+\t([^\t]*)')
      if owner ~= nodeId then return false end
      field = 'running\t' .. kind
    end
    changes[field] = (changes[field] or 0) - 1
  end
end

-- For each run of new jobs: their queue, name and spec, and a section of ids and args.
local firstNew, lastNew = section()
if firstNew <= lastNew then
  local ids, records, runs, n = {}, {}, {}, 0
  cursor = firstNew
  while cursor <= lastNew do
    local kind = cjson.encode({ ARGV[cursor], ARGV[cursor + 1] })
    local head = time .. '\t' .. nodeName .. '\t' .. ARGV[cursor + 2] .. '\t'
    local run = nodeId .. '\t' .. time .. '\t' .. kind .. '\t' .. nodeName
    cursor = cursor + 3
    local first, last = section()
    for at = first, last, 2 do
      local id = ARGV[at]
      n = n + 2
      ids[n / 2], records[n - 1], records[n], runs[n - 1], runs[n] = id, id, head .. ARGV[at + 1], id, run
    end
    changes['running\t' .. kind] = (changes['running\t' .. kind] or 0) + (last - first + 1) / 2
  end
  -- This is the first write, which is the one that a full Redis refuses.
  if type(redis.pcall('HSET', K.jobs, unpack(records))) == 'table' then return false end
  call('HSET', K.running, unpack(widen(runs)))
  for at = firstToken, lastToken, 3 do call('SET', K.pushed .. ARGV[at], ARGV[at + 2], 'PX', SENDER_LIFE) end
  entries = time .. '000' .. table.concat(ids, '\n' .. time .. '000')
end

-- The lane stays open, with no holes and at least one job, so only its size and its turn change.
slots = tonumber(slots)
if slots > 0 then
  local route, suffix = string.match(laneId, '^([^\t]*)(.*)$')
  local size, turn = string.match(call('HGET', K.lanes, laneId) or '', '^(%d+) 0 (%d+) 1$')
  if not (size and meta.groupsTurn and call('HGET', K.routes, route) == turn .. suffix) then return false end
  local taken, ids, runs, sub = call('LRANGE', K.lane .. laneId, '0', format('%d', slots)), {}, {}, string.sub
  if #taken <= slots then return false end
  local parts = cjson.decode(route)
  local kind = cjson.encode({ parts[1], parts[2] })
  local run = nodeId .. '\t' .. time .. '\t' .. kind .. '\t' .. nodeName
  for i = 1, slots do
    local id = sub(taken[i], STAMP + 1)
    ids[i], runs[2 * i - 1], runs[2 * i] = id, id, run
  end
  local records, statuses = call('HMGET', K.jobs, unpack(ids)), anyStatus and call('HMGET', K.status, unpack(ids)) or {}
  for i = 1, slots do
    if statuses[i] or not records[i] then return false end
  end
  turn = sub(taken[slots + 1], 1, STAMP)
  call('LTRIM', K.lane .. laneId, format('%d', slots), '-1')
  call('HSET', K.lanes, laneId, format('%d 0 %s 1', size - slots, turn))
  call('HSET', K.routes, route, turn .. suffix)
  call('ZADD', K.laneAges, turn, laneId)
  call('HSET', K.running, unpack(widen(runs)))
  changes['ready\t' .. kind], changes['running\t' .. kind] = -slots, (changes['running\t' .. kind] or 0) + slots
  entries, bundles = table.concat(taken, '\n', 1, slots), bundle(records, sender)
end

if ended[1] then
  call('HDEL', K.running, unpack(ended))
  call('HDEL', K.jobs, unpack(ended))
end

-- For each distributor: its id, a section of acknowledged ranges of stamps, and a section of new notices.
local before = math.max(tonumber(meta.stamp) or 0, now * 1000 - 1)
local lastStamp = before
while ARGV[cursor] do
  local key, notices = K.mail .. ARGV[cursor], {}
  cursor = cursor + 1
  local firstAck, lastAck = section()
  for at = firstAck, lastAck, 2 do call('ZREMRANGEBYSCORE', key, ARGV[at], ARGV[at + 1]) end
  local first, last = section()
  for at = first, last do
    lastStamp = lastStamp + 1
    local stamp = format('%d', lastStamp)
    notices[#notices + 1], notices[#notices + 2] = stamp, stamp .. ARGV[at]
  end
  if notices[1] then call('ZADD', key, unpack(notices)) end
  if firstAck < lastAck or call('PTTL', key) < 0 then call('PEXPIRE', key, MAIL_LIFE) end
end
if lastStamp > before then
  meta.stamp = format('%d', lastStamp)
  call('SET', K.meta, cjson.encode(meta))
end

for field, by in pairs(changes) do
  if by ~= 0 and call('HINCRBY', K.counts, field, format('%d', by)) <= 0 then call('HDEL', K.counts, field) end
end
node.renewedAt, node.closedAt, node.free, node.running = now, nil, tonumber(free), tonumber(running)
call('HSET', K.nodes, nodeId, cjson.encode(node))
call('SET', K.sender .. sender, sequence .. '\n{"now":' .. time .. ',"receipts":' .. receipts .. '}\n' .. entries, 'PX', SENDER_LIFE)
return { now, before, meta.nextAt or false, bundles and entries, bundles }
