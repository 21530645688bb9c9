-- A short exchange for a shard where nothing waits: it ends plain jobs, and starts pushed ones. Its node has done the
-- thinking (express.ts), so this only checks that nothing stands in the way. If anything does, it writes nothing and
-- returns false, and the same exchange goes to exchange.lua. Else it returns { now, the stamp before its notices, wakeAt }.
--#include keys
--#include rules

local sender, applied, sequence, version, nodeId, free, running, receipts = unpack(ARGV, 1, 8)

-- The rest of ARGV is sections, each led by its length. Returns the first and the last index of the next.
local cursor = 9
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
if not node or node.starts or node.revoked or call('EXISTS', K.routes) == 1 then return false end

-- For each link: its sender, and the numbers of its first and last batch.
local firstToken, lastToken = section()
for at = firstToken, lastToken, 3 do
  if tonumber(ARGV[at + 1]) <= (tonumber(call('GET', K.pushed .. ARGV[at])) or -1) then return false end
end

-- The ids of the jobs that completed.
local changes = {}
local firstEnded, lastEnded = section()
if firstEnded <= lastEnded then
  local statuses = call('HMGET', K.status, unpack(ARGV, firstEnded, lastEnded))
  local values = call('HMGET', K.running, unpack(ARGV, firstEnded, lastEnded))
  local owner, kind
  for i = 1, #values do
    if statuses[i] or not values[i] then return false end
    if values[i] ~= values[i - 1] then owner, kind = string.match(values[i], '^([^\t]*)\t%d+\t([^\t]*)') end
    if owner ~= nodeId then return false end
    changes[kind] = (changes[kind] or 0) - 1
  end
end

-- For each run of new jobs: their queue, name and spec, and a section of ids and args.
local time, entries = format('%d', now), ''
local firstNew, lastNew = section()
if firstNew <= lastNew then
  local nodeName, ids, records, runs, n = cjson.encode(node.name), {}, {}, {}, 0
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
    changes[kind] = (changes[kind] or 0) + (last - first + 1) / 2
  end
  -- This is the first write, which is the one that a full Redis refuses.
  if type(redis.pcall('HSET', K.jobs, unpack(records))) == 'table' then return false end
  call('HSET', K.running, unpack(widen(runs)))
  for at = firstToken, lastToken, 3 do call('SET', K.pushed .. ARGV[at], ARGV[at + 2], 'PX', SENDER_LIFE) end
  entries = time .. '000' .. table.concat(ids, '\n' .. time .. '000')
end

if firstEnded <= lastEnded then
  call('HDEL', K.running, unpack(ARGV, firstEnded, lastEnded))
  call('HDEL', K.jobs, unpack(ARGV, firstEnded, lastEnded))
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

for kind, by in pairs(changes) do
  local field = 'running\t' .. kind
  if by ~= 0 and call('HINCRBY', K.counts, field, format('%d', by)) <= 0 then call('HDEL', K.counts, field) end
end
node.renewedAt, node.closedAt, node.free, node.running = now, nil, tonumber(free), tonumber(running)
call('HSET', K.nodes, nodeId, cjson.encode(node))
call('SET', K.sender .. sender, sequence .. '\n{"now":' .. time .. ',"receipts":' .. receipts .. '}\n' .. entries, 'PX', SENDER_LIFE)
return { now, before, meta.nextAt }
