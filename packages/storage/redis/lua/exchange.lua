-- One exchange: all that a node or an app gathered in a turn of its event loop, applied atomically and once.
-- Returns { reply JSON, lane entries, records, statuses, notices }.
--#include batches
--#include claim
--#include completions

if meta.format ~= request.meta.format or meta.shards ~= request.meta.shards then
  return redis.error_reply(format('JRMISMATCH format %s and %s shards', meta.format, meta.shards))
end

-- A connection has one exchange under way, so a repeat can only be of the last. The reply's jobs are read afresh.
local lastSequence, lastReply, lastEntries = string.match(stored[2] or '0\n\n', '^(%d+)\n([^\n]*)\n(.*)$')
lastSequence = tonumber(lastSequence)
if request.sequence < lastSequence then return redis.error_reply('JRSTALE a later exchange has been made') end
if request.sequence == lastSequence then
  local ids = {}
  for entry in string.gmatch(lastEntries, '[^\n]+') do ids[#ids + 1] = string.sub(entry, STAMP + 1) end
  return { lastReply, lastEntries, getMany(K.jobs, ids), getMany(K.status, ids), {} }
end

-- A full Redis refuses a script's first write if that could take memory, and none after it. So new jobs are put to
-- that test, and the rest starts with a write that always passes: stored jobs must be able to drain.
local refusal
local probe = request.batches and redis.pcall('SET', K.probe, '', 'XX')
if type(probe) == 'table' and probe.err then
  if not string.find(probe.err, 'OOM') then return probe end
  refusal = errorText('STORAGE_FULL', 'Redis is at its maxmemory, so the job was not stored; raise it, or let jobs drain')
end
if refusal or not request.batches then call('DEL', K.probe) end

local visit = request.node

-- Renews the node's lease. Nil if it has none.
local function arrive()
  local known = Nodes.get(visit.id)
  if not known then
    reply.standing = stored[2] and 'lost' or 'forgotten'
    return nil
  end
  if lastSequence < request.applied then reply.standing = 'behind' end
  known.renewedAt, known.closedAt, known.changed = now, nil, true
  return known
end

local node = visit and not visit.join and arrive()
if request.acks then
  for _, ack in ipairs(request.acks) do Mail.acknowledge(ack.to, ack.ranges) end
end
if visit and visit.completed then Completions.apply(visit, node) end
if visit then
  for _, tally in ipairs(visit.tallies or {}) do rare().History.add(tally[1], tally[2]) end
  if visit.join then node = rare().Leases.join(visit.join) and arrive() end
end
if node then
  if node.starts and not visit.unbegun then
    Limits.confirm(node.starts)
    node.starts = nil
  end
  if visit.holding then rare().Leases.reconcile(node, visit.holding) end
  if visit.reports then rare().Reports.apply(node, visit.reports) end
  if visit.patrol then rare().Leases.patrol(node) end
end

local mayClaim = not timersAreDue() or rare().Timers.fire()
for _, batch in ipairs(request.batches or {}) do Batches.add(batch, node, refusal) end
if request.commands then reply.answers = rare().Commands.apply(request.commands) end
if request.loan then rare().Loans.apply(request.loan) end
if todo[1] or meta.todo then rare().Relatives.followUp() end

if node then
  if mayClaim then Claim.run(node) end
  reply.revoked, node.revoked = node.revoked, nil
  if node.starts then reply.more = true end
  if visit.leave then rare().Leases.leave(node) end
  if todo[1] then rare().Relatives.followUp() end
end

if Rare then Rare.Finish.trimKept() end
Lanes.flush()
Jobs.flush()
if Rare then Rare.History.flush() end
flushAll(hashWrites)
flushAll(zsetWrites)
if Rare then Rare.Timers.findNext() end
wake = wake or Lanes.anyOpened()

if node then node.free, node.running = visit.free - #handed.entries, visit.running + #handed.entries end
Nodes.flush()
flushCounts()
local notices = Mail.flush()
if wake then publish('wake', request.shard .. ' ' .. (node and node.id or '')) end

-- If express.lua is worth a try next time: the one lane that jobs wait in, or '' for none.
if node and not (meta.todo or meta.paused) then
  local routes, lane = call('HLEN', K.routes), Claim.stream
  reply.express = routes == 0 and '' or routes == 1 and lane and Routes.all()[lane.route] == lane.member and lane.id or nil
end
if meta.nextAt then reply.wakeAt = math.min(reply.wakeAt or meta.nextAt, meta.nextAt) end
meta.stamp = format('%d', lastStamp)
call('SET', K.meta, cjson.encode(meta))
local replyText, entries = cjson.encode(reply), table.concat(handed.entries, '\n')
call('SET', K.sender .. request.sender, format('%d\n', request.sequence) .. replyText .. '\n' .. entries, 'PX', SENDER_LIFE)
return { replyText, entries, bundle(handed.records, request.sender), handed.statuses, notices }
