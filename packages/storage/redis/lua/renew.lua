-- Renews the lease of the node ARGV[1], for the thread that does so while the node's event loop is blocked.
--#include keys
--#include rules

local text = call('HGET', K.nodes, ARGV[1])
if not text then return 0 end
local node = cjson.decode(text)
node.renewedAt, node.closedAt, node.free = now, nil, 0
-- This first write lets the next through when Redis is full.
call('DEL', K.probe)
call('HSET', K.nodes, ARGV[1], cjson.encode(node))
-- Or a node that is busy between all its patrols would take each gap for an outage, and never miss a dead node.
local meta = cjson.decode(call('GET', K.meta))
noteHeard(meta, node, now)
call('SET', K.meta, cjson.encode(meta))
return 1
