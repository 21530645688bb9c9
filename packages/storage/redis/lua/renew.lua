-- Renews a lease, for the thread that does so while its node's event loop is blocked.
--
-- ARGV[1]  the node's id
-- Returns  1, or 0 if the node has no lease
--#include fleet/presence

return function(KEYS, ARGV)
  beginCall(KEYS)
  local text = call('GET', K.node .. ARGV[1])
  if not text then return 0 end
  local node, meta = cjson.decode(text), cjson.decode(call('GET', K.meta))
  node.renewedAt, node.closedAt, node.free = now, nil, 0
  -- Without this, each spell in which the node is blocked would look like an outage, and renew even dead nodes' leases.
  Presence.noteHeard(meta, node)
  -- This first write lets the next through when Redis is full.
  call('DEL', K.probe)
  call('MSET', K.node .. ARGV[1], cjson.encode(node), K.meta, cjson.encode(meta))
  return 1
end
