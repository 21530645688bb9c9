-- The records of nodes, and what each may run.
--#include queue/limits
--#export Nodes, nodes

Nodes = {}
-- By id; false for one that is not there.
nodes = nil
local allNodesRead
onEachCall(function() nodes, allNodesRead = {}, false end)

-- `text` is its record if the caller has read that, or false if there was none.
function Nodes.get(id, text)
  if nodes[id] == nil then
    if text == nil then text = call('GET', K.node .. id) end
    nodes[id] = text and cjson.decode(text)
  end
  return nodes[id] or nil
end

function Nodes.all()
  if not allNodesRead then
    allNodesRead = true
    local ids, keys = call('HKEYS', K.profiles), {}
    for i, id in ipairs(ids) do keys[i] = K.node .. id end
    for i, text in ipairs(keys[1] and call('MGET', unpack(keys)) or NOTHING) do Nodes.get(ids[i], text) end
  end
  local present = {}
  for _, node in pairs(nodes) do present[#present + 1] = node or nil end
  return present
end

function Nodes.answersTo(node, name)
  return name and (node.name == name or node.alias == name)
end

-- `definition` is that of the node's pool. This mirrors NodeCapabilities.mayRun.
function Nodes.mayServe(node, definition, lane)
  local route = lane.route
  if not Pools.takesPriority(definition, lane.priority) then return false end
  if not (route.shared or definition.limits[route.quotedName]) then return false end
  for _, name in ipairs(route.notNode or NOTHING) do
    if Nodes.answersTo(node, name) then return false end
  end
  return Nodes.answersTo(node, route.node) or Pools.takesQueue(definition, route)
end

-- Takes a running job from its node, which hears of it in its next exchange. The handler goes on for a while, so the
-- job's permit passes to node.stopping, if the node is one that says when such a handler has returned.
function Nodes.revoke(job)
  local node, status = Nodes.get(job.owner), job.status
  if not node then return end
  append(node, 'revoked', job.id)
  node.changed, wakeOthers = true, true
  if not (status.permit and node.reportsStopping) then return end
  append(node, 'stopping', { id = job.id, permit = status.permit, isGrouped = job.spec.group ~= nil })
  status.permit, status.ordered = nil, nil
end

-- Frees the permits of the revoked jobs that the node knows of, and no longer lists among `ids`. Without `ids`, of all.
function Nodes.freeStopped(node, ids)
  local all, goesOn = node.stopping, {}
  for _, id in ipairs(ids or NOTHING) do goesOn[id] = true end
  node.stopping = nil
  for _, job in ipairs(all or NOTHING) do
    local holdsOn = ids and (goesOn[job.id] or not job.isKnown)
    if holdsOn then append(node, 'stopping', job) else Limits.free(job.permit, job.isGrouped) end
  end
end

-- Moves the ids of the revoked jobs to the reply.
function Nodes.tellRevoked(node)
  if not node.revoked then return end
  reply.revoked, node.revoked = node.revoked, nil
  -- A handler may have returned already, which the next exchange says.
  for _, job in ipairs(node.stopping or NOTHING) do job.isKnown, reply.more = true, true end
end

-- Adds the keys and values of the records that changed to `strings`.
function Nodes.flush(strings)
  for id, node in pairs(nodes) do
    if node and node.changed then
      node.changed = nil
      strings[#strings + 1], strings[#strings + 2] = K.node .. id, cjson.encode(node)
    end
  end
end
