-- Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
--#include handout
--#include rare

local Claim = {}

local function preferredIsFree(job)
  for _, other in ipairs(Nodes.all()) do
    if Nodes.answersTo(other, job.node) and other.free > 0 and now - other.renewedAt < CLOSED_GRACE and Nodes.fits(other, job)
      and Nodes.takesPriority(other, job.priority) and call('HEXISTS', K.defines .. other.id, job.name) == 1 then
      return true
    end
  end
  return false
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

-- With none, a lane's jobs can be taken in one go.
local function hasRival(candidate, plain, grouped)
  return (plain[1] and plain[#plain].priority == candidate.priority) or (grouped[1] and grouped[#grouped].priority == candidate.priority)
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

    local alone = not (groupGoes or route.limits or route.unseen == 0 or hasRival(candidate, plain, grouped))
    local entry = Lanes.peek(lane, alone and slotsLeft + 1 or readAhead)
    if not entry and lane.size > 0 then break end
    local admitted, permit = entry, nil
    if entry and route.limits then admitted, permit = admit(node, route, lane) end
    if admitted then
      local taken = Lanes.take(lane, alone and lane.holes == 0 and slotsLeft or 1, picks.entries)
      for i = n + 1, n + taken do picks.routes[i] = route end
      n, slotsLeft, meta.groupsTurn = n + taken, slotsLeft - taken, not groupGoes or nil
      picks.permits[n] = permit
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
  local status, States = job.status, rare().States
  job.takenFromLane, job.kind = true, route.kind
  if job.unreadable then
    if permit then Limits.addPermits(permit, -1) end
    reply.more = true
    return rare().Finish.failUnreadable(job)
  end
  States.move(job, 'running')
  job.owner, status.startedAt, status.node, status.permit = node.id, now, node.name, permit
  if permit and route.grouped and route.limits.concurrency == 1 then status.ordered = true end
  States.clearExpiry(job)
  if not job.spec.keyUntilEnd then States.releaseKey(job) end
  return cjson.encode(status)
end

local function start(node, picks)
  local ids, sub, entries, routes, permits = {}, string.sub, picks.entries, picks.routes, picks.permits
  for i = 1, #entries do ids[i] = sub(entries[i], STAMP + 1) end
  local records, statuses = getMany(K.jobs, ids), Records.statusTexts(ids)
  local plainStarts = {}
  for i = 1, #ids do
    local id, route, permit = ids[i], routes[i], permits[i]
    local job = loaded[id]
    route.kind = route.kind or cjson.encode({ route.queue, route.name })
    if not job and not records[i] then
      -- Redis evicted the record, or someone deleted it by hand.
      count('ready', route.kind, -1)
      if permit then Limits.addPermits(permit, -1) end
      reply.more = true
    elseif job or statuses[i] or permit then
      job = job or Jobs.build(id, records[i], statuses[i] or false)
      local status = startWithStatus(node, job, route, permit)
      if status then hand(node, route, entries[i], id, job.record, status) end
    else
      hand(node, route, entries[i], id, records[i])
      plainStarts[route] = (plainStarts[route] or 0) + 1
    end
  end
  for route, started in pairs(plainStarts) do
    count('ready', route.kind, -started)
    count('running', route.kind, started)
  end
end

function Claim.run(node)
  if slotsLeft == 0 then return end
  Lanes.flush()
  start(node, pick(node))
  flushKey(hashWrites, K.running)
  Handout.markRunning()
end
