-- The index of open lanes, which is what a claim reads. A lane is in it as a member: turn TAB priority TAB group.
-- Most routes have one open lane, and keep its member in K.routes itself. Only the others have a sorted set.
--#include buffers

local Routes = {}
local SEVERAL = ''
-- What is known of K.routes; false for a route that is not there.
local heads, allHeadsRead = {}, false

function Routes.all()
  if allHeadsRead then return heads end
  allHeadsRead = true
  local flat = call('HGETALL', K.routes)
  for i = 1, #flat, 2 do heads[flat[i]] = flat[i + 1] end
  return heads
end

function Routes.best(id, node, limit)
  flushKey(zsetWrites, K.route .. id)
  return call('ZRANGEBYSCORE', K.route .. id, node.minPriority or '-inf', node.maxPriority or '+inf', 'LIMIT', '0', limit)
end

local function setHead(id, head)
  heads[id] = head
  write(hashWrites, K.routes, id, head)
end

-- Each of these lanes is in the index as lane.indexedAs, and should be as lane.member. Either may be false.
function Routes.reindex(lanes)
  local unread, shrunk = {}, {}
  for i = 1, allHeadsRead and 0 or #lanes do
    local id = lanes[i].route
    if heads[id] == nil then heads[id], unread[#unread + 1] = false, id end
  end
  for i, head in ipairs(getMany(K.routes, unread)) do heads[unread[i]] = head end
  for _, lane in ipairs(lanes) do
    local id, member = lane.route, lane.member
    local head = heads[id]
    if not head or head == lane.indexedAs then setHead(id, member)
    else
      local key = K.route .. id
      if head ~= SEVERAL then
        write(zsetWrites, key, head, string.match(head, '\t([^\t]*)'))
        setHead(id, SEVERAL)
      end
      if lane.indexedAs then write(zsetWrites, key, lane.indexedAs, false) end
      if member then write(zsetWrites, key, member, lane.priority) else shrunk[id] = key end
    end
    lane.indexedAs = member
  end
  for id, key in pairs(shrunk) do
    flushKey(zsetWrites, key)
    if call('EXISTS', key) == 0 then setHead(id, false) end
  end
  flushKey(hashWrites, K.routes)
end
