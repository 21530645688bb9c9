-- Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
--#include candidates
--#include handout
--#include rare

local Claim = {}
-- What this exchange gives to its node.
local handed = { entries = {}, records = {}, statuses = {} }
local slotsLeft = request.node and request.node.slots or 0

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
local function hasRival(candidate, bestPlain, bestGrouped)
  return (bestPlain and bestPlain.priority == candidate.priority) or (bestGrouped and bestGrouped.priority == candidate.priority)
end

local function pick(node)
  local plain, grouped = Candidates.find(node, slotsLeft)
  local picks, n = { entries = {}, routes = {}, permits = {} }, 0
  local readAhead = math.ceil(slotsLeft / math.max(plain.last + grouped.last, 1)) + 1
  while slotsLeft > 0 do
    local bestPlain, bestGrouped = plain[plain.first], grouped[grouped.first]
    local groupGoes = bestGrouped and (not bestPlain or bestGrouped.priority < bestPlain.priority or (bestGrouped.priority == bestPlain.priority and meta.groupsTurn))
    local line = groupGoes and grouped or plain
    local candidate = line[line.first]
    if not candidate then break end
    line.first = line.first + 1
    local route, lane = candidate.route, candidate.lane
    if not lane then
      lane = Lanes.get(candidate.id)
      candidate.lane, route.unseen = lane, route.unseen and route.unseen - 1
    end

    local alone = not (groupGoes or route.limits or route.unseen == 0 or hasRival(candidate, plain[plain.first], bestGrouped))
    local entry = Lanes.peek(lane, alone and slotsLeft + 1 or readAhead)
    if not entry and lane.size > 0 then break end
    local admitted, permit = entry, nil
    if entry and route.limits then admitted, permit = admit(node, route, lane) end
    if admitted then
      local taken = Lanes.take(lane, alone and lane.holes == 0 and slotsLeft or 1, picks.entries)
      for i = n + 1, n + taken do picks.routes[i] = route end
      n, slotsLeft, meta.groupsTurn = n + taken, slotsLeft - taken, not groupGoes or nil
      if permit then picks.permits[n] = permit end
      if groupGoes then lane.turn = stamp() end
      local following = lane.size > 0 and (groupGoes and lane.turn or Lanes.peek(lane, readAhead))
      if following then
        candidate.turn = tonumber(string.sub(following, 1, STAMP))
        Candidates.putBack(line, candidate)
      elseif lane.size > 0 then break end
    end
    -- The route has lanes that were not read, and one of them may be the best now.
    if route.unseen == 0 and (admitted or route.grouped) then
      reply.more = true
      break
    end
    picks.stream = alone and not route.node and lane.size > request.node.slots and lane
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

-- Returns the fields and values that say who runs the jobs.
local function start(node, picks)
  local ids, sub, entries, routes, permits = {}, string.sub, picks.entries, picks.routes, picks.permits
  for i = 1, #entries do ids[i] = sub(entries[i], STAMP + 1) end
  local records, statuses = getMany(K.jobs, ids), Records.statusTexts(ids)
  local handedEntries, handedRecords, running, n = handed.entries, handed.records, {}, 0
  local owner, nodeName, used = format('%s\t%d\t', node.id, now), cjson.encode(node.name), {}
  for i = 1, #ids do
    local id, route, record, permit = ids[i], routes[i], records[i], permits[i]
    local job = loaded[id]
    if not route.kind then
      route.kind = cjson.encode({ route.queue, route.name })
      route.running, used[#used + 1] = owner .. route.kind .. '\t' .. nodeName, route
    end
    if not job and not record then
      -- Redis evicted the record, or someone deleted it by hand.
      count('ready', route.kind, -1)
      if permit then Limits.addPermits(permit, -1) end
      reply.more = true
    elseif job or statuses[i] or permit then
      job = job or Jobs.build(id, record, statuses[i] or false)
      local status = startWithStatus(node, job, route, permit)
      record, handed.statuses[n + 1] = status and job.record, status
    else route.plainStarts = route.plainStarts + 1 end
    if record then
      n = n + 1
      handedEntries[n], handedRecords[n], running[2 * n - 1], running[2 * n] = entries[i], record, id, route.running
    end
  end
  for i = 1, next(handed.statuses) and n or 0 do handed.statuses[i] = handed.statuses[i] or false end
  for _, route in ipairs(used) do
    count('ready', route.kind, -route.plainStarts)
    count('running', route.kind, route.plainStarts)
  end
  return running
end

function Claim.run(node)
  if slotsLeft == 0 then return end
  Lanes.flush()
  local picks = pick(node)
  local running = start(node, picks)
  -- The lane that express.lua can go on claiming from, if it turns out to be the only one.
  Claim.stream = picks.stream and picks.stream.holes == 0 and not next(handed.statuses) and picks.stream
  flushKey(hashWrites, K.running)
  callMany('HSET', K.running, widen(running))
end
