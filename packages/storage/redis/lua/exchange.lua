-- One exchange: all that a node or an app gathered in a turn of its event loop, applied atomically and once.
-- Returns { reply JSON, lane entries, records, statuses, notices }.
--#include batches
--#include commands
--#include leases
--#include loans
--#include relatives
--#include timers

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

local function arrive(visit)
  for _, tally in ipairs(visit.tallies or {}) do History.add(tally[1], tally[2]) end
  if visit.join and not Leases.join(visit.join) then return nil end
  local node = Nodes.get(visit.id)
  if not node then
    reply.standing = stored[2] and 'lost' or 'forgotten'
    return nil
  end
  if lastSequence < request.applied then reply.standing = 'behind' end
  node.renewedAt, node.closedAt, node.changed = now, nil, true
  if node.starts and not request.granted then
    Limits.confirm(node.starts)
    node.starts = nil
  end
  if visit.holding then Leases.reconcile(node, visit.holding) end
  if visit.reports then Reports.apply(node, visit.reports) end
  if visit.completed then Reports.completePlain(node, visit.completedAt, visit.completed) end
  if visit.patrol then Leases.patrol(node) end
  return node
end

local visit = request.node
local node = visit and arrive(visit)
local mayClaim = Timers.fire()
for _, batch in ipairs(request.batches or {}) do append(reply, 'receipts', Batches.add(batch, node, refusal)) end
if request.commands then reply.answers = Commands.apply(request.commands) end
for _, ack in ipairs(request.acks or {}) do Mail.acknowledge(ack.to, ack.stamps) end
if request.loan then Loans.apply(request.loan) end
if todo[1] or meta.todo then Relatives.followUp() end

if node then
  if mayClaim or #claimed.entries > 0 then Claim.run(node) end
  node.free, node.running = visit.free - #claimed.entries, visit.running + #claimed.entries
  reply.revoked, node.revoked = node.revoked, nil
  if node.starts then reply.more = true end
  if visit.leave then Leases.leave(node) end
  if todo[1] then Relatives.followUp() end
end

Finish.trimKept()
Lanes.flush()
Jobs.flush()
Nodes.flush()
History.flush()
local notices = Mail.flush()
flushAll(hashWrites)
flushAll(zsetWrites)
flushAll(setWrites)
Timers.findNext()
if wake or Lanes.anyOpened() then publish('wake', request.shard .. ' ' .. (node and node.id or '')) end

if meta.nextAt then reply.wakeAt = math.min(reply.wakeAt or meta.nextAt, meta.nextAt) end
meta.stamp = format('%d', lastStamp)
call('SET', K.meta, cjson.encode(meta))
local replyText, entries = cjson.encode(reply), table.concat(claimed.entries, '\n')
call('SET', K.sender .. request.sender, format('%d\n', request.sequence) .. replyText .. '\n' .. entries, 'PX', SENDER_LIFE)
return { replyText, entries, claimed.records, claimed.statuses, notices }
