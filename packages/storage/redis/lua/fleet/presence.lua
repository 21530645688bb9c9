-- How storage tells that a node is alive.
--#include base/keys
--#export Presence

Presence = {}

-- A node subscribes to a channel of its own, and the system keeps that connection open for as long as the process
-- lives. Nil if Redis will not say.
function Presence.isConnected(channelPrefix, nodeId)
  local answer = redis.pcall('PUBSUB', 'NUMSUB', channelPrefix .. 'alive:' .. nodeId)
  if answer.err then return nil end
  return answer[2] > 0
end

-- After a spell in which no node patrolled or renewed, Redis was away or all nodes were, so every lease starts afresh.
-- So it does when Redis's clock has been set back.
function Presence.noteHeard(shardMeta, node)
  local silence = now - (shardMeta.heardAt or 0)
  if silence < 0 or silence > math.min(OUTAGE, 0.75 * node.lease) then shardMeta.leasesFrom = now end
  shardMeta.heardAt = now
end
