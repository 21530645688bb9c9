-- The records of nodes, and what each may run.
--#include shard

local Nodes = {}
-- By id; false for one that is not there.
local nodes = {}
local allNodesRead = false

function Nodes.get(id)
  if nodes[id] == nil then
    local text = call('HGET', K.nodes, id)
    nodes[id] = text and cjson.decode(text)
  end
  return nodes[id] or nil
end

function Nodes.all()
  if not allNodesRead then
    allNodesRead = true
    local flat = call('HGETALL', K.nodes)
    for i = 1, #flat, 2 do
      if nodes[flat[i]] == nil then nodes[flat[i]] = cjson.decode(flat[i + 1]) end
    end
  end
  local present = {}
  for _, node in pairs(nodes) do present[#present + 1] = node or nil end
  return present
end

function Nodes.answersTo(node, name)
  return name and (node.name == name or node.alias == name)
end

-- Whether it defines the job is a separate question. This mirrors Abilities.fits.
function Nodes.fits(node, job)
  if job.notNode then
    for _, name in ipairs(job.notNode) do
      if Nodes.answersTo(node, name) then return false end
    end
  end
  if Nodes.answersTo(node, job.node) then return true end
  return not job.strictNode and (not node.queues or node.queues[job.queue] == true)
end

function Nodes.takesPriority(node, priority)
  return priority >= (node.minPriority or priority) and priority <= (node.maxPriority or priority)
end

function Nodes.revoke(id, jobId)
  local node = Nodes.get(id)
  if not node then return end
  append(node, 'revoked', jobId)
  node.changed, wake = true, true
end

function Nodes.flush()
  for id, node in pairs(nodes) do
    if node and node.changed then
      node.changed = nil
      call('HSET', K.nodes, id, cjson.encode(node))
    end
  end
end
