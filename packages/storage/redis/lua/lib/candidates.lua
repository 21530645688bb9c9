-- The lanes that a node may claim from, in the order that they are served.
--#include lanes
--#include nodes

local Candidates = {}

local function preferredIsFree(job)
  for _, other in ipairs(Nodes.all()) do
    if Nodes.answersTo(other, job.node) and other.free > 0 and now - other.renewedAt < CLOSED_GRACE and Nodes.fits(other, job)
      and Nodes.takesPriority(other, job.priority) and call('HEXISTS', K.defines .. other.id, job.name) == 1 then
      return true
    end
  end
  return false
end

-- Those that the node may run, each with the limits of its job.
local function openRoutes(node)
  local fitting, names, routes = {}, {}, {}
  for id, sole in pairs(Routes.all()) do
    local parts = sole and cjson.decode(id)
    local route = sole and {
      id = id, sole = sole, queue = parts[1], name = parts[2], node = parts[3], strictNode = parts[4], notNode = parts[5],
      grouped = parts[6], plainStarts = 0,
    }
    if route and not (meta.paused and meta.paused[route.queue]) and Nodes.fits(node, route) then
      fitting[#fitting + 1], names[#names + 1] = route, route.name
    end
  end
  for i, limits in ipairs(getMany(K.defines .. node.id, names)) do
    fitting[i].limits = limits and limits ~= '{}' and cjson.decode(limits)
    if limits then routes[#routes + 1] = fitting[i] end
  end
  return routes
end

local function goesBefore(a, b)
  return a.priority < b.priority or (a.priority == b.priority and a.turn < b.turn)
end

-- Sorts them into a line, which runs from line.first to line.last.
local function lineUp(line, slots, laneIds)
  table.sort(line, goesBefore)
  line.first, line.last = 1, #line
  for i = 1, math.min(#line, slots) do laneIds[#laneIds + 1] = line[i].id end
end

-- Two lines, of plain and of grouped lanes. They have the best lanes of each route: enough to fill the slots even if a
-- few of them turn out to be blocked.
function Candidates.find(node, slots)
  local plain, grouped, page, laneIds = {}, {}, math.min(slots, BUDGET) + 8, {}
  for _, route in ipairs(openRoutes(node)) do
    local members = route.sole ~= SEVERAL and { route.sole } or Routes.best(route.id, node, page)
    route.unseen = #members == page and page
    local line = route.grouped and grouped or plain
    for i = 1, #members do
      local turn, suffix, priority = string.match(members[i], '^(%d+)(\t([^\t]*).*)$')
      route.priority = tonumber(priority)
      if not Nodes.takesPriority(node, route.priority) then break end
      if i == 1 and route.node and not Nodes.answersTo(node, route.node) and preferredIsFree(route) then break end
      line[#line + 1] = { route = route, id = route.id .. suffix, priority = route.priority, turn = tonumber(turn), lane = false }
    end
  end
  lineUp(plain, slots, laneIds)
  lineUp(grouped, slots, laneIds)
  Lanes.prefetch(laneIds)
  return plain, grouped
end

-- For the one that was just taken from the front. It mostly belongs at one end or the other.
function Candidates.putBack(line, candidate)
  local place = line.last
  if line.first > place or goesBefore(line[place], candidate) then
    line[place + 1], line.last = candidate, place + 1
    return
  end
  place, line.first = line.first - 1, line.first - 1
  while goesBefore(line[place + 1], candidate) do line[place], place = line[place + 1], place + 1 end
  line[place] = candidate
end
