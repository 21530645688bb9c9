-- Nodes joining, dying and leaving.
--#include fleet/presence
--#include jobs/reports
--#export Leases

Leases = {}

local function isPresent(node)
  local connected = Presence.isConnected(request.channel, node.id)
  if connected == nil or node.unsubscribed then return now - node.renewedAt < CLOSED_GRACE end
  return connected
end

-- Registers a node, or updates its profile. False if a present node has its name.
function Leases.join(join)
  local record = join.record
  if join.isUpdate and not Nodes.get(record.id) then return true end
  for _, other in ipairs(Nodes.all()) do
    if other.id ~= record.id and other.name == record.name and isPresent(other) then
      reply.nameTakenAt = other.renewedAt
      return false
    end
  end
  local known = Nodes.get(record.id) or { free = 0, running = 0 }
  record.free, record.running, record.revoked, record.starts = known.free, known.running, known.revoked, known.starts
  record.stopping, record.messaged = known.stopping, known.messaged
  nodes[record.id], meta.loneNode = record, nil
  Retention.adopt(request.retention, join.chosenRetention)
  call('HSET', K.profiles, record.id, join.profile)
  Pools.join(record.pool, join.pool)
  if known.pool then Pools.leave(known.pool) end
  Shard.publish('nodes', '')
  return true
end

local function startedLater(a, b)
  if a.status.startedAt ~= b.status.startedAt then return a.status.startedAt > b.status.startedAt end
  if a.enqueuedAt ~= b.enqueuedAt then return a.enqueuedAt > b.enqueuedAt end
  return a.id > b.id
end

-- The node's jobs but for those in the set `except`, latest first, so that putting each at the front of its lane
-- restores their order. K.running is as large as the fleet has slots, whatever the backlog.
local function jobsOf(node, except)
  local flat, ids, jobs = call('HGETALL', K.running), {}, {}
  for i = 1, #flat, 2 do
    if not except[flat[i]] and match(flat[i + 1], '^=?([^\t]*)') == node.id then ids[#ids + 1] = flat[i] end
  end
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    if not loaded[id] then
      Hashes.set(K.running, id, false)
    elseif loaded[id].owner == node.id then
      jobs[#jobs + 1] = loaded[id]
    end
  end
  table.sort(jobs, startedLater)
  return jobs
end

-- Hands back the jobs that storage has down as the node's, and that the node is not `holding`.
function Leases.reconcile(node, holding)
  local held = {}
  for _, id in ipairs(holding) do held[id] = true end
  for _, job in ipairs(jobsOf(node, held)) do Reports.handBack(job) end
end

local function forget(node)
  local borrowed = call('HGETALL', K.borrowed .. node.id)
  for i = 1, #borrowed, 2 do Limits.addPermits(borrowed[i], -borrowed[i + 1]) end
  Nodes.freeStopped(node)
  nodes[node.id] = false
  call('HDEL', K.profiles, node.id)
  call('DEL', K.node .. node.id, K.borrowed .. node.id)
  if node.sender then call('PEXPIRE', K.sender .. node.sender, SENDER_LIFE) end
  if node.pool then Pools.leave(node.pool) end
  Shard.publish('nodes', '')
  Shard.publish('wake', '* ')
end

function Leases.leave(node)
  Leases.reconcile(node, NOTHING)
  forget(node)
end

-- A node that Redis has not seen subscribed has only its lease.
local function isDead(node)
  local closed = not node.unsubscribed and Presence.isConnected(request.channel, node.id) == false
  local closedAt = closed and (node.closedAt or now) or nil
  if closedAt ~= node.closedAt then node.closedAt, node.changed = closedAt, true end
  local heardAt = math.max(node.renewedAt, meta.leasesFrom or 0)
  return now - heardAt > node.lease or (closed and now - math.max(closedAt, heardAt) >= CLOSED_GRACE)
end

-- Looks for dead nodes, unless another node has just done so, and takes their jobs from them.
--
-- Hosts bill by the command, so an idle fleet is kept cheap. meta.loneNode says that there is no other node to read,
-- and while meta.busy is not set, no node has a job to recover and all may beat more slowly.
function Leases.patrol(by)
  local sinceLast = now - (meta.patrolledAt or 0)
  if sinceLast >= 0 and sinceLast < math.min(300, by.lease / 8) then return end
  Presence.noteHeard(meta, by)
  meta.patrolledAt = now
  local fleet = meta.loneNode == by.id and { by } or Nodes.all()
  meta.loneNode, meta.busy = #fleet == 1 and by.id or nil, nil
  for _, node in ipairs(fleet) do
    if node.running > 0 then meta.busy = true end
    -- Redis's clock has been set back.
    if math.max(node.renewedAt, node.closedAt or 0) > now then
      node.renewedAt, node.closedAt, node.changed = now, nil, true
    end
    local missedABeat = now - node.renewedAt > math.min(node.running > 0 and 600 or OUTAGE, node.lease)
    if missedABeat and isDead(node) then
      for _, job in ipairs(jobsOf(node, NOTHING)) do Reports.interrupt(job, node.retryJobsAtStart) end
      forget(node)
    end
  end
end
