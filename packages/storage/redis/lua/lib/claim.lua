-- Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
--#include finish

local Claim = {}
-- What goes back to the node, job by job: its lane entry, its record, and its status or false.
local claimed = { entries = {}, records = {}, statuses = {} }
local runningFields = {}
local slotsLeft = request.node and request.node.slots or 0
-- By job name: its limits, or false if the node does not define it.
local definitions = {}

function Claim.slotsLeft()
  return slotsLeft
end

local function readDefinitions(node, names)
  for i, text in ipairs(getMany(K.defines .. node.id, names)) do
    definitions[names[i]] = text and (text == '{}' or cjson.decode(text))
  end
end

local function preferredIsFree(job)
  for _, other in ipairs(Nodes.all()) do
    if Nodes.answersTo(other, job.node) and other.free > 0 and now - other.renewedAt < CLOSED_GRACE and Nodes.fits(other, job)
      and Nodes.takesPriority(other, job.priority) and call('HEXISTS', K.defines .. other.id, job.name) == 1 then
      return true
    end
  end
  return false
end

local function isPaused(queue)
  return meta.paused and meta.paused[queue]
end

function Claim.isFreeToStart(node, spec)
  if spec.group or (spec.node and not Nodes.answersTo(node, spec.node)) or isPaused(spec.queue) then return false end
  if definitions[spec.name] == nil then readDefinitions(node, { spec.name }) end
  return definitions[spec.name] == true and Nodes.fits(node, spec) and Nodes.takesPriority(node, spec.priority)
end

local nothingWaited = false
function Claim.nothingWaits()
  Lanes.flush()
  nothingWaited = call('EXISTS', K.routes) == 0
  return nothingWaited
end

local function runningValue(node, owner)
  owner.running = owner.running or format('%s\t%d\t%s\t%s', node.id, now, owner.kind, cjson.encode(node.name))
  return owner.running
end

local function hand(entry, id, record, status, running)
  local n = #claimed.entries + 1
  claimed.entries[n], claimed.records[n], claimed.statuses[n] = entry, record, status
  runningFields[2 * n - 1], runningFields[2 * n] = id, running
end

local nowStamp
function Claim.startNew(node, id, record, spec)
  nowStamp = nowStamp or format('%d', now * 1000)
  slotsLeft = slotsLeft - 1
  hand(nowStamp .. id, id, record, false, runningValue(node, spec))
end

local function openRoutes(node)
  local routes, names = {}, {}
  for _, id in ipairs(call('SMEMBERS', K.routes)) do
    local parts = cjson.decode(id)
    local route = { id = id, queue = parts[1], name = parts[2], node = parts[3], strictNode = parts[4], notNode = parts[5], grouped = parts[6] }
    if not isPaused(route.queue) and Nodes.fits(node, route) then
      routes[#routes + 1], names[#names + 1] = route, route.name
    end
  end
  readDefinitions(node, names)
  return routes
end

-- Sorted with the best last.
local function goesAfter(a, b)
  return a.priority > b.priority or (a.priority == b.priority and a.turn > b.turn)
end

local function reinsert(candidates, candidate)
  local low, high = 1, #candidates + 1
  while low < high do
    local middle = math.floor((low + high) / 2)
    if goesAfter(candidates[middle], candidate) then low = middle + 1 else high = middle end
  end
  table.insert(candidates, low, candidate)
end

-- The best lanes of each route: enough to fill the slots even if a few of them turn out to be blocked.
local function findCandidates(node)
  local plain, grouped, page = {}, {}, math.min(slotsLeft, BUDGET) + 8
  for _, route in ipairs(openRoutes(node)) do
    local key = K.route .. route.id
    flushKey(zsetWrites, key)
    local members = definitions[route.name] and call('ZRANGEBYSCORE', key, node.minPriority or '-inf', node.maxPriority or '+inf', 'LIMIT', '0', page) or {}
    route.limits = definitions[route.name] ~= true and definitions[route.name]
    route.unseen = #members == page and page
    local candidates = route.grouped and grouped or plain
    for i, member in ipairs(members) do
      local turn, suffix, priority = string.match(member, '^(%d+)(\t([^\t]*).*)$')
      route.priority = tonumber(priority)
      if i == 1 and route.node and not Nodes.answersTo(node, route.node) and preferredIsFree(route) then break end
      candidates[#candidates + 1] = { route = route, suffix = suffix, priority = route.priority, turn = tonumber(turn) }
    end
  end
  table.sort(plain, goesAfter)
  table.sort(grouped, goesAfter)
  return plain, grouped
end

-- With several shards, a limit that no group ties to this shard is kept in its own, and the node borrows from there.
local function borrowed(route, lane)
  local granted = request.granted and request.granted[route.name]
  if granted then
    request.granted[route.name] = granted - 1
    return granted > 0
  elseif not request.granted then
    local wanted = math.min(lane.size, slotsLeft)
    reply.wants = reply.wants or {}
    reply.wants[route.name], slotsLeft = (reply.wants[route.name] or 0) + wanted, slotsLeft - wanted
  end
  return false
end

-- Counts one job of the lane against its limits. Returns false if they do not allow it, else its permit if it takes one.
local function admit(node, route, lane)
  if meta.shards > 1 and not route.grouped then return borrowed(route, lane) end
  local limits, group = route.limits, route.grouped and lane.group or nil
  local block = Limits.block(route.name, group, limits)
  if block then
    if group then Limits.park(lane, route.name, block)
    elseif block ~= 'concurrency' then reply.wakeAt = math.min(reply.wakeAt or block, block) end
    return false
  end
  if limits.rate then append(node, 'starts', Limits.noteStart(limits.rate, group)) end
  if not limits.concurrency then return true end
  local permit = Limits.key(route.name, group)
  Limits.addPermits(permit, 1)
  return true, permit
end

local function pick(node)
  local plain, grouped = findCandidates(node)
  local picks, n = { entries = {}, routes = {}, permits = {} }, 0
  local readAhead = math.ceil(slotsLeft / math.max(#plain + #grouped, 1)) + 1
  while slotsLeft > 0 do
    local bestPlain, bestGrouped = plain[#plain], grouped[#grouped]
    local groupGoes = bestGrouped and (not bestPlain or bestGrouped.priority < bestPlain.priority or (bestGrouped.priority == bestPlain.priority and meta.groupsTurn))
    local candidates = groupGoes and grouped or plain
    local candidate = table.remove(candidates)
    if not candidate then break end
    local route, lane = candidate.route, candidate.lane
    if not lane then
      lane = Lanes.get(route.id .. candidate.suffix)
      candidate.lane, route.unseen = lane, route.unseen and route.unseen - 1
    end

    local entry = Lanes.peek(lane, readAhead)
    if not entry and lane.size > 0 then break end
    local admitted, permit = entry, nil
    if entry and route.limits then admitted, permit = admit(node, route, lane) end
    if admitted then
      n, slotsLeft, meta.groupsTurn = n + 1, slotsLeft - 1, not groupGoes or nil
      picks.entries[n], picks.routes[n], picks.permits[n] = entry, route, permit
      Lanes.take(lane)
      if groupGoes then lane.turn = stamp() end
      local following = lane.size > 0 and (groupGoes and lane.turn or Lanes.peek(lane, readAhead))
      if following then
        if groupGoes or candidates[1] then candidate.turn = tonumber(string.sub(following, 1, STAMP)) end
        reinsert(candidates, candidate)
      elseif lane.size > 0 then break end
    end
    -- The route has lanes that were not read, and one of them may be the best now.
    if route.unseen == 0 and (admitted or route.grouped) then
      reply.more = true
      break
    end
  end
  return picks
end

local function startWithStatus(node, job, route, permit)
  local status = job.status
  job.takenFromLane, job.kind = true, route.kind
  if job.unreadable then
    if permit then Limits.addPermits(permit, -1) end
    reply.more = true
    return Finish.failUnreadable(job)
  end
  States.move(job, 'running')
  job.owner, status.startedAt, status.node, status.permit = node.id, now, node.name, permit
  if permit and route.grouped and route.limits.concurrency == 1 then status.ordered = true end
  States.clearExpiry(job)
  if not job.spec.keyUntilEnd then States.releaseKey(job) end
  return cjson.encode(status)
end

local function start(node, picks)
  local ids = {}
  for i, entry in ipairs(picks.entries) do ids[i] = string.sub(entry, STAMP + 1) end
  local records, statuses = getMany(K.jobs, ids), getMany(K.status, ids)
  local plainStarts = {}
  for i, id in ipairs(ids) do
    local route, permit, job = picks.routes[i], picks.permits[i], loaded[id]
    route.kind = route.kind or cjson.encode({ route.queue, route.name })
    if not job and not records[i] then
      -- Redis evicted the record, or someone deleted it by hand.
      count('ready', route.kind, -1)
      if permit then Limits.addPermits(permit, -1) end
      reply.more = true
    elseif job or statuses[i] or permit then
      job = job or Jobs.build(id, records[i], statuses[i])
      local status = startWithStatus(node, job, route, permit)
      if status then hand(picks.entries[i], id, job.record, status, runningValue(node, route)) end
    else
      hand(picks.entries[i], id, records[i], false, runningValue(node, route))
      plainStarts[route] = (plainStarts[route] or 0) + 1
    end
  end
  for route, started in pairs(plainStarts) do
    count('ready', route.kind, -started)
    count('running', route.kind, started)
  end
end

function Claim.run(node)
  if slotsLeft > 0 and not nothingWaited then
    Lanes.flush()
    start(node, pick(node))
  end
  flushKey(hashWrites, K.running)
  callMany('HSET', K.running, runningFields)
end
