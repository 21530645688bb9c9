-- The read side. ARGV[1] names the question, and ARGV[2] is its JSON. Nothing here writes.
--#include scan

local Read = {}

-- Returns records, statuses and running entries. It stops early once the records are large, and the caller asks again.
function Read.load(ids)
  local records, bytes = {}, 0
  for i, id in ipairs(ids) do
    records[i] = call('HGET', K.jobs, id)
    bytes = bytes + (records[i] and #records[i] or 0)
    if bytes > 4194304 then break end
  end
  for i = #ids, #records + 1, -1 do ids[i] = nil end
  return { records, getMany(K.status, ids), getMany(K.running, ids) }
end

function Read.scan(query)
  local ids, cursor, entries
  if query.label then ids, cursor = Scan.labelled(query)
  elseif query.state == 'ready' then ids, cursor, entries = Scan.ready(query)
  else ids, cursor = Scan.sorted(query) end
  return { Scan.filter(query, ids, entries), cursor or false, #ids }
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
  return getMany(K.links, ids)
end

function Read.mail(query)
  return call('ZRANGE', K.mail .. query.to, 0, BUDGET - 1)
end

function Read.overview()
  local oldest = call('ZRANGE', K.laneAges, 0, 0, 'WITHSCORES')[2]
  return { now, call('GET', K.meta), call('HGETALL', K.counts), oldest or false, call('HVALS', K.nodes), call('HVALS', K.profiles) }
end

function Read.history(query)
  local buckets = {}
  for i, at in ipairs(query.times) do buckets[i] = call('HGETALL', K.history .. query.resolution .. format(':%d', at)) end
  return buckets
end

function Read.limit(query)
  local limits = query.limits
  local held = tonumber(call('HGET', K.permits, cjson.encode({ query.name, query.group }))) or 0
  if limits.concurrency and held >= limits.concurrency then return 'concurrency' end
  local rate = limits.rate
  local starts = rate and call('ZCOUNT', K.rate .. cjson.encode({ rate.name, query.group }), format('(%d', now - rate.per), '+inf')
  return rate and starts >= rate.max and 'rate'
end

return Read[ARGV[1]](cjson.decode(ARGV[2]))
