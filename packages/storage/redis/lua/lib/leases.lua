-- Nodes joining, renewing, dying and leaving.
--#include reports

local Leases = {}

-- A node subscribes to a channel of its own. The system keeps that connection open for as long as the process lives.
local function isPresent(node)
  return call('PUBSUB', 'NUMSUB', request.channel .. 'alive:' .. node.id)[2] > 0
end

-- False if a present node has the name.
function Leases.join(join)
  local record = join.record
  for _, other in ipairs(Nodes.all()) do
    if other.id ~= record.id and other.name == record.name and isPresent(other) then
      reply.nameTakenAt = other.renewedAt
      return false
    end
  end
  local known = Nodes.get(record.id) or { free = 0, running = 0 }
  record.free, record.running, record.revoked, record.starts = known.free, known.running, known.revoked, known.starts
  nodes[record.id], meta.retention = record, request.retention
  call('HSET', K.profiles, record.id, join.profile)
  callMany('HSET', K.defines .. record.id, join.defines)
  publish('nodes', '')
  return true
end

-- Latest first, so that putting each at the front of its lane restores their order. The hash is as large as the
-- fleet has slots, whatever the backlog.
local function jobsOf(node)
  local flat, ids, mine = call('HGETALL', K.running), {}, node.id .. '\t'
  for i = 1, #flat, 2 do
    if string.sub(flat[i + 1], 1, #mine) == mine then ids[#ids + 1] = flat[i] end
  end
  Jobs.prefetch(ids)
  local jobs = {}
  for _, id in ipairs(ids) do
    if not loaded[id] then write(hashWrites, K.running, id, false)
    elseif loaded[id].owner == node.id then jobs[#jobs + 1] = loaded[id] end
  end
  table.sort(jobs, function(a, b)
    if a.status.startedAt ~= b.status.startedAt then return a.status.startedAt > b.status.startedAt end
    if a.enqueuedAt ~= b.enqueuedAt then return a.enqueuedAt > b.enqueuedAt end
    return a.id > b.id
  end)
  return jobs
end

function Leases.reconcile(node, holding)
  local held = {}
  for _, id in ipairs(holding) do held[id] = true end
  for _, job in ipairs(jobsOf(node)) do
    if not held[job.id] then Reports.handBack(job) end
  end
end

local function forget(node)
  local borrowed = call('HGETALL', K.borrowed .. node.id)
  for i = 1, #borrowed, 2 do Limits.addPermits(borrowed[i], -borrowed[i + 1]) end
  nodes[node.id] = false
  call('HDEL', K.nodes, node.id)
  call('HDEL', K.profiles, node.id)
  call('DEL', K.defines .. node.id, K.borrowed .. node.id)
  publish('nodes', '')
  publish('wake', '* ')
end

function Leases.leave(node)
  Leases.reconcile(node, {})
  forget(node)
end

function Leases.patrol(by)
  local quiet = now - (meta.patrolledAt or 0)
  if quiet < math.min(300, by.lease / 8) then return end
  noteHeard(meta, by, now)
  meta.patrolledAt = now
  for _, node in ipairs(Nodes.all()) do
    if now - node.renewedAt > math.min(600, node.lease) then
      local closedAt = not isPresent(node) and (node.closedAt or now) or nil
      if closedAt ~= node.closedAt then node.closedAt, node.changed = closedAt, true end
      local heardAt = math.max(node.renewedAt, meta.leasesFrom or 0)
      if now - heardAt > node.lease or (closedAt and now - math.max(closedAt, heardAt) >= CLOSED_GRACE) then
        for _, job in ipairs(jobsOf(node)) do Reports.interrupt(job, node.retryJobsAtStart) end
        forget(node)
      end
    end
  end
end
