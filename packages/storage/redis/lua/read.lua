-- The read side. Nothing here writes.
--
-- ARGV[1]  the name of one of the questions in Read
-- ARGV[2]  its argument, as JSON
--#include queue/scan

local Read = {}

-- Returns records, statuses, and the values in K.running and K.delayed. It stops early once the jobs are large, and the
-- caller asks again.
function Read.load(ids)
  local records, statuses, bytes = {}, {}, 0
  for i, id in ipairs(ids) do
    records[i], statuses[i] = call('HGET', K.jobs, id), call('HGET', K.status, id)
    bytes = bytes + #(records[i] or '') + #(statuses[i] or '')
    if bytes > PAGE_BYTES then break end
  end
  for i = #ids, #records + 1, -1 do ids[i] = nil end
  return { records, statuses, Hashes.getMany(K.running, ids), Hashes.getMany(K.delayed, ids) }
end

function Read.has(ids)
  for i, id in ipairs(ids) do ids[i] = call('HEXISTS', K.jobs, id) end
  return ids
end

-- Returns ids, a cursor, and how many jobs it looked at.
function Read.scan(query)
  if query.state == 'ready' then
    local ids, cursor, scanned = Scan.ready(query)
    return { ids, cursor or false, scanned }
  end
  local scan = query.label and Scan.labelled or FINAL[query.state] and Scan.finished or Scan.unfinished
  local ids, cursor = scan(query)
  return { Scan.filter(query, ids), cursor or false, #ids }
end

-- As many as the fleet has slots, whatever the backlog.
function Read.running()
  return call('HKEYS', K.running)
end

function Read.filter(query)
  return Scan.filter(query, query.ids)
end

function Read.steps(query)
  return call('HSCAN', K.steps .. query.id, query.cursor or '0', 'COUNT', BUDGET)
end

function Read.needs(ids)
  for i, id in ipairs(ids) do ids[i] = 'n' .. id end
  return Hashes.getMany(K.links, ids)
end

-- A notice's size is known only once it has been read, so they are read one by one.
function Read.mail(query)
  local notices, bytes = {}, 0
  while #notices < MAIL_PAGE and bytes < PAGE_BYTES do
    local notice = call('ZRANGE', K.mail .. query.to, #notices, #notices)[1]
    if not notice then break end
    notices[#notices + 1], bytes = notice, bytes + #notice
  end
  return notices
end

-- A lane may be younger than K.laneAges says, so the lanes are read until none can be older than the oldest found.
local function oldestReadyStamp()
  local oldest = math.huge
  for rank = 0, 10 * BUDGET do
    local laneId, bound = unpack(call('ZRANGE', K.laneAges, rank, rank, 'WITHSCORES'))
    if not laneId or tonumber(bound) >= oldest then break end
    local head = call('LINDEX', K.lane .. laneId, '0')
    if head then oldest = math.min(oldest, Entries.stampOf(head)) end
  end
  return oldest < math.huge and format('%d', oldest)
end

-- Kinds and counts. K.running is as large as the fleet has slots, whatever the backlog.
local function countRunning()
  local counts, flat = {}, {}
  for _, value in ipairs(call('HVALS', K.running)) do
    local kindAt = find(value, '\t[', 1, true) + 1
    local kind = sub(value, kindAt, find(value, '\t', kindAt, true) - 1)
    counts[kind] = (counts[kind] or 0) + 1
  end
  for kind, count in pairs(counts) do flat[#flat + 1], flat[#flat + 2] = kind, format('%d', count) end
  return flat
end

-- Returns the time, the meta record, the counts, those of running jobs, the stamp of the oldest ready job, the nodes
-- with their profiles, and the controls.
function Read.overview(options)
  local profiles, nodes = call('HGETALL', K.profiles), {}
  for i = 1, #profiles, 2 do
    -- An app that waits to migrate format 1 looks for that format's nodes, to send its jobs through them.
    local record = call('GET', K.node .. profiles[i]) or call('HGET', K.prefix .. 'nodes', profiles[i])
    if record then nodes[#nodes + 1] = { record, profiles[i + 1] } end
  end
  local counts, running, controls = NOTHING, NOTHING, NOTHING
  if not options.nodesOnly then
    counts, running, controls = call('HGETALL', K.counts), countRunning(), call('HVALS', K.controls)
  end
  return { now, call('GET', K.meta), counts, running, oldestReadyStamp(), nodes, controls }
end

function Read.history(query)
  local buckets = {}
  for i, at in ipairs(query.times) do
    buckets[i] = call('HGETALL', K.history .. query.resolution .. format(':%d', at))
  end
  return buckets
end

function Read.limit(query)
  local limits = query.limits
  local held = tonumber(call('HGET', K.permits, cjson.encode({ query.name, query.group }))) or 0
  if limits.concurrency and held >= limits.concurrency then return 'concurrency' end
  local rate = limits.rate
  if not rate then return false end
  local key = K.rate .. cjson.encode({ rate.name, query.group })
  return call('ZCOUNT', key, format('(%d', now - rate.per), '+inf') >= rate.max and 'rate'
end

return function(KEYS, ARGV)
  beginCall(KEYS)
  return Read[ARGV[1]](cjson.decode(ARGV[2]))
end
