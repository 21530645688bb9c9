-- One bounded step in bringing a shard from format 1 to format 2. Any number of callers may take steps at once.
--
-- The formats differ only in where ready jobs wait, how running jobs are counted, and in the records of nodes. So the
-- shard is first fenced: its meta record says format 2, which every released exchange refuses, and `migrating`, which
-- keeps current ones out. Then each step moves a page of the old lanes to the new ones. Jobs that old nodes were
-- running stay theirs, until a patrol finds those nodes dead.
--
-- ARGV[1]  JSON: { step, channel, meta, watch }, where step is one of the functions in Steps
-- Returns  JSON: what that function returns
--#include fleet/presence
--#include jobs/jobs
--#include queue/limits

local Steps = {}

local function oldKey(name)
  return K.prefix .. name
end

-- `alive` has the names of the released nodes that are at work, and `silent` is how many others there are. A node that
-- is only reconnecting after an outage must not be taken for dead, so silence counts only once the caller has watched
-- Redis answer for a while. `watch` says since when it has, and the caller passes it to its next look.
function Steps.look()
  local last = request.watch
  local isUnbroken = last and now >= last.lookedAt and now - last.lookedAt <= OUTAGE
  local watch = { since = isUnbroken and last.since or now, lookedAt = now }
  local alive, silent = {}, 0
  for _, text in ipairs(meta.format == 1 and call('HVALS', oldKey('nodes')) or NOTHING) do
    local node = cjson.decode(text)
    local quietFor = now - node.renewedAt
    local mayBeConnected = Presence.isConnected(request.channel, node.id) ~= false
    if quietFor < CLOSED_GRACE or (mayBeConnected and quietFor <= node.lease) then
      alive[#alive + 1] = node.name
    elseif now - watch.since < CLOSED_GRACE then
      silent = silent + 1
    end
  end
  return { alive = alive[1] and alive, silent = silent, watch = watch }
end

local function fence()
  for _, text in ipairs(call('HVALS', oldKey('nodes'))) do
    call('DEL', oldKey('defines:' .. cjson.decode(text).id))
    call('SET', K.node .. cjson.decode(text).id, text)
  end
  for _, value in ipairs(call('HVALS', K.running)) do
    local kind = select(3, Records.parseRunning(value))
    call('HDEL', K.counts, 'running\t' .. kind)
    Counts.add('running', kind, 1)
  end
  Counts.flush()
  call('UNLINK', oldKey('nodes'), oldKey('routes'), oldKey('lane-ages'), K.timers.parked)
  meta.format, meta.migrating, meta.nextAt = FORMAT, true, nil
  for timer, key in pairs(K.timers) do meta.timers[timer] = tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) end
end

-- For the first shard, which released processes read at their start. It looks again, in the same script.
function Steps.fenceIfUnused()
  local seen = Steps.look()
  if not seen.alive and seen.silent == 0 then Steps.fence() end
  return seen
end

-- A shard that was never used gets a meta record too, or a released app that is still running would make its own.
function Steps.fence()
  call('DEL', K.probe)
  if meta.format == 1 then fence() end
  call('SET', K.meta, Shard.encodeMeta())
  return {}
end

-- In format 1 an entry is a stamp and an id. It is a hole unless its job is ready, under that stamp if it has one.
-- Returns the tail of its new entry and the bytes that were read, or nil for a hole.
local function convertEntry(entry, route)
  local id = sub(entry, STAMP + 1)
  local recordBytes, statusText = call('HSTRLEN', K.jobs, id), call('HGET', K.status, id)
  local status = statusText and Records.status(statusText) or { state = 'ready' }
  local isCurrent = status.state == 'ready' and (status.stamp or sub(entry, 1, STAMP)) == sub(entry, 1, STAMP)
  if recordBytes == 0 or not isCurrent or call('HEXISTS', K.running, id) == 1 then return nil end
  local bytes = recordBytes + #(statusText or '')
  local start = (status.expiresAt or status.holdsKey) and EDITS_STATUS or nil
  local tail = Entries.tail(route.quotedName, id, bytes > LARGE_JOB_BYTES and format('%d', bytes) or nil, start)
  return tail, #(statusText or '')
end

-- Gathers up to `budget` entries of one old lane for its new one, and writes nothing. Returns how many it looked at,
-- how many of those were jobs, and the bytes that it read.
local function copyLane(laneId, budget, byteBudget)
  local key, lane = oldKey('lane:' .. laneId), Lanes.get(laneId)
  local wasEmpty, seen, moved, bytes = not lane.turn, 0, 0, 0
  for _, entry in ipairs(call('LRANGE', key, 0, budget - 1)) do
    local tail, bytesRead = convertEntry(entry, lane.route)
    seen = seen + 1
    if tail then
      Lanes.push(lane, sub(entry, 1, STAMP) .. tail)
      moved, bytes = moved + 1, bytes + bytesRead
    end
    if bytes >= byteBudget then break end
  end
  if wasEmpty and lane.turn and lane.route.grouped then
    lane.turn = tonumber(match(call('HGET', oldKey('lanes'), laneId) or '', '^%d+ %d+ (%d+)')) or lane.turn
  end
  return seen, moved, bytes
end

-- Drops the first `count` entries of an old lane, and with its last all that refers to it.
local function trimLane(laneId, count)
  local key, lane = oldKey('lane:' .. laneId), Lanes.get(laneId)
  call('LTRIM', key, count, -1)
  if call('EXISTS', key) == 1 then return end
  call('HDEL', oldKey('lanes'), laneId)
  call('ZREM', oldKey('lane-names'), laneId)
  call('UNLINK', oldKey('route:' .. match(laneId, '^[^\t]*')), K.blocked .. Limits.key(lane.route.name, lane.group))
end

-- `moved` is how many jobs this step moved, and `done` says that no old lane is left.
function Steps.moveLanes()
  if not meta.migrating then return { moved = 0, done = true } end
  call('DEL', K.probe)
  local budget, byteBudget, total, seenByLane = 2 * BUDGET, PAGE_BYTES, 0, {}
  for _, laneId in ipairs(call('ZRANGE', oldKey('lane-names'), 0, BUDGET - 1)) do
    local seen, moved, bytes = copyLane(laneId, budget, byteBudget)
    seenByLane[laneId] = seen
    -- A lane costs several commands, however few jobs it has.
    budget, byteBudget, total = budget - seen - 4, byteBudget - bytes, total + moved
    if budget <= 0 or byteBudget <= 0 then break end
  end
  -- A script that fails keeps its writes, so nothing is dropped until all has been read and stored anew.
  Lanes.flush()
  flushBuffers()
  for laneId, seen in pairs(seenByLane) do trimLane(laneId, seen) end
  call('SET', K.meta, Shard.encodeMeta())
  return { moved = total, done = call('EXISTS', oldKey('lane-names')) == 0 }
end

-- Lets exchanges in. The first shard goes last, so that it speaks for all.
function Steps.finish()
  if not meta.migrating then return {} end
  meta.migrating = nil
  return Steps.fence()
end

return function(KEYS, ARGV)
  beginCall(KEYS)
  local asked = cjson.decode(ARGV[1])
  Shard.begin(asked, cjson.decode(call('GET', K.meta) or asked.meta))
  return cjson.encode(Steps[request.step]())
end
