-- Which ready jobs a node gets: best priority, then oldest, with groups taking turns.
--#include fleet/nodes
--#include queue/candidates
--#include queue/controls
--#include queue/limits
--#export Claim

Claim = {}
-- The claim under way: its node, the definition of that node's pool, and what is left of its budgets.
-- `limitsOf` has NO_LIMITS, by quoted name, for the jobs that can simply be started.
local claimer, abilities, limitsOf, slotsLeft, bytesLeft, movesLeft
-- The jobs chosen so far, in columns, for queue/start.lua. `starts` (an entry's start field) and `permits` are
-- sparse.
local picks

local function preferredIsFree(lane)
  local route = lane.route
  for _, other in ipairs(Nodes.all()) do
    if Nodes.answersTo(other, route.node) and other.free > 0 and now - other.renewedAt < CLOSED_GRACE then
      local theirs = other.pool and Pools.definition(other.pool)
      if theirs and Nodes.mayServe(other, theirs, lane) then return true end
    end
  end
  return false
end

local function isLeftToAnother(lane)
  local preferred = lane.route.node
  return preferred and not Nodes.answersTo(claimer, preferred) and preferredIsFree(lane)
end

-- Tells the node how many permits to borrow for a second claim, and keeps slots free for those jobs.
local function askToBorrow(name, jobs)
  local wanted = math.min(jobs, slotsLeft)
  reply.wants = reply.wants or {}
  reply.wants[name], slotsLeft = (reply.wants[name] or 0) + wanted, slotsLeft - wanted
end

-- With several shards, a limit that no group ties to this shard is kept in its own, and the node borrows from there.
local function useBorrowed(lane, limits)
  local name, granted = lane.route.name, request.granted
  if not granted then
    lane.borrowing = true
    reply.limits = reply.limits or {}
    reply.limits[name] = limits
    askToBorrow(name, Lanes.length(lane))
    return false
  end
  granted[name] = (granted[name] or 0) - 1
  return granted[name] >= 0
end

-- Counts the lane's next job against its limits. False if they do not allow it.
local function admit(lane, limits)
  local route = lane.route
  if meta.shards > 1 and not route.grouped then return useBorrowed(lane, limits) end
  local group = route.grouped and lane.group or nil
  local block = Limits.block(route.name, group, limits)
  if block then
    if group then Limits.park(lane, block) elseif block ~= 'concurrency' then Shard.wakeCallerBy(block) end
    return false
  end
  if limits.rate then append(claimer, 'starts', Limits.noteStart(limits.rate, group)) end
  if limits.concurrency then
    local key = Limits.key(route.name, group)
    Limits.addPermits(key, 1)
    picks.permits[#picks.ids + 1] = { key = key, ordered = group and limits.concurrency == 1 or nil }
  end
  return true
end

-- Moves the jobs at the front of a shared lane to their named lanes, for as long as this node cannot simply start
-- them. Each job is moved once, and in order, so the jobs of one name keep their order.
local function moveToNamedLanes(shared, entry)
  local named, opened = {}, {}
  while entry and movesLeft > 0 do
    local name = Entries.parse(entry)
    if limitsOf[name] == NO_LIMITS then break end
    named[name] = named[name] or Lanes.get(Entries.namedLaneBeside(shared, name))
    local lane = named[name]
    if not lane.turn then opened[#opened + 1] = lane end
    if lane.borrowing then askToBorrow(lane.route.name, 1) end
    Lanes.push(lane, entry)
    movesLeft = movesLeft - 1
    entry = Lanes.advance(shared, BUDGET)
  end
  for _, lane in ipairs(opened) do Candidates.offer(lane) end
end

-- Takes jobs from the lane while no other has a better claim. False if the lane must not be offered again.
local function takeJobs(lane, limits)
  local route, rivalTurn = lane.route, Candidates.rivalTurn(lane)
  local entries, ids, pickedKinds, count = picks.entries, picks.ids, picks.kinds, #picks.ids
  local kindOf = kinds[route.quotedQueue]
  local readAhead = (rivalTurn or limits) and 2 or slotsLeft + 1
  local entry = Lanes.peek(lane, readAhead)
  lane.unrivalled = not rivalTurn or nil
  -- Its stored turn was out of date, so another lane may be better.
  if rivalTurn and entry and not route.grouped and Entries.stampOf(entry) > lane.turn then
    lane.headMoved = true
    return true
  end
  while entry do
    local name, id, extrasAt = Entries.parse(entry)
    if route.shared and limitsOf[name] ~= NO_LIMITS then
      moveToNamedLanes(lane, entry)
      break
    end
    if limits and not admit(lane, limits) then return false end
    count, slotsLeft = count + 1, slotsLeft - 1
    entries[count], ids[count], pickedKinds[count] = entry, id, kindOf[name]
    if extrasAt then
      local bytes, start = match(entry, ENTRY_EXTRAS, extrasAt)
      bytesLeft = bytesLeft - (tonumber(bytes) or 0)
      picks.starts[count] = start ~= '' and start or nil
    end
    if route.grouped then
      lastStamp = lastStamp + 1
      lane.turn = lastStamp
    end
    entry = Lanes.advance(lane, readAhead)
    if slotsLeft == 0 or bytesLeft <= 0 then break end
    if entry and rivalTurn and Entries.stampOf(entry) > rivalTurn then break end
  end
  return true
end

-- Whether a limit of a job without a group is known to have no room.
local function isUsedUp(route, limits)
  if meta.shards == 1 then return Limits.block(route.name, nil, limits) ~= nil end
  return request.granted and (request.granted[route.name] or 0) <= 0
end

-- Takes what the node may have of the best lane, and offers the lane again if it has more.
local function serve(lane)
  local route = lane.route
  local limits = not route.shared and abilities.limits[route.quotedName]
  local heldUntil
  if limits and meta.controls then limits, heldUntil = Controls.on(route.name, route.grouped and lane.group, limits) end
  limits = limits ~= NO_LIMITS and limits
  Candidates.follow(lane, limits and not route.grouped and lane.source and isUsedUp(route, limits))
  if heldUntil and heldUntil < math.huge then Shard.setTimer('parked', lane.id, heldUntil) end
  if heldUntil or (meta.paused and meta.paused[route.queue]) then return Lanes.park(lane) end
  if not Nodes.mayServe(claimer, abilities, lane) or isLeftToAnother(lane) then return end
  local before = #picks.ids
  if takeJobs(lane, limits) and Lanes.refresh(lane) then Candidates.offer(lane) end
  if #picks.ids > before then meta.groupsTurn = not route.grouped or nil end
end

-- Chooses up to `slots` jobs for the node, none worse than `worstPriority`. Returns `picks`, or nil if there are none.
function Claim.pick(node, slots, worstPriority)
  local pool = meta.pools[node.pool]
  if slots == 0 or not pool or pool.building then return nil end
  claimer, abilities = node, Pools.definition(node.pool)
  limitsOf = (meta.controls or meta.reopening) and Controls.over(abilities.limits) or abilities.limits
  slotsLeft, bytesLeft, movesLeft = math.min(slots, MAX_CLAIM), PAGE_BYTES, 4 * BUDGET
  picks = { entries = newList(), ids = newList(), kinds = newList(), starts = {}, permits = {} }
  local parksLeft = BUDGET
  Candidates.gather(node)
  while slotsLeft > 0 do
    local lane = Candidates.take()
    if not lane or lane.priority > worstPriority then break end
    -- Where a budget has run out, the best job may be one that this script cannot reach, so the claim ends.
    local spent = movesLeft <= 0 and lane.route.shared
    if not spent then serve(lane) end
    if lane.parked then parksLeft = parksLeft - 1 end
    if spent or lane.stuck or bytesLeft <= 0 or parksLeft == 0 then
      reply.more = true
      break
    end
  end
  if slotsLeft == 0 and slots > MAX_CLAIM then reply.more = true end
  return picks.ids[1] and picks
end
