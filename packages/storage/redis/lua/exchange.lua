-- One exchange: all that a node or an app gathered in a turn of its event loop, applied atomically and once.
--
-- ARGV[1]  the request, as JSON (codec/request.ts)
-- ARGV[2…] the texts that it points to, which Lua need not decode: new jobs, statuses and notices
-- Returns  { reply JSON, the lane entries of the claimed jobs as lines, their records, their statuses, notices }.
--          If the exchange has not been applied and must be sent again, the reply has only `again`, and may have:
--            changed   the jobs whose prepared outcomes no longer hold (jobs/outcomes.lua)
--            restage   true if the pages of its intake have gone (jobs/intake.lua)
--#include base/acl
--#include family/relatives
--#include fleet/leases
--#include jobs/batches
--#include jobs/commands
--#include jobs/intake
--#include jobs/timers
--#include queue/claim
--#include queue/cross-shard-limits
--#include queue/start

-- The answer to an exchange that was applied before, and whose reply was lost. Its jobs are read afresh.
local function repeatReply(senderRecord)
  local replyText, lines = match(senderRecord, '^%d+\n([^\n]*)\n(.*)$')
  local entries = {}
  for entry in string.gmatch(lines, '[^\n]+') do entries[#entries + 1] = entry end
  local ids = Entries.idsOf(entries)
  return { replyText, lines, Hashes.getMany(K.jobs, ids), Hashes.getMany(K.status, ids), NOTHING }
end

-- Returns the node's record, or nil if it has no lease.
local function joinAndRenew(fromNode, lastSequence)
  if fromNode.join and not Leases.join(fromNode.join) then return nil end
  local node = Nodes.get(fromNode.id)
  if not node then
    reply.standing = lastSequence and 'lost' or 'forgotten'
    return nil
  end
  if (lastSequence or 0) < request.applied then reply.standing = 'behind' end
  node.renewedAt, node.closedAt, node.sender, node.changed = now, nil, request.sender, true
  if fromNode.join or request.checkPresence then
    node.unsubscribed = not Presence.isConnected(request.channel, node.id) or nil
  end
  return node
end

local function applyNodeReports(node, fromNode, texts)
  if node.starts and fromNode.unbegun then
    Limits.postpone(node.starts)
  elseif node.starts then
    Limits.confirm(node.starts)
    node.starts = nil
  end
  if node.stopping then Nodes.freeStopped(node, fromNode.stopping or NOTHING) end
  if fromNode.holding then Leases.reconcile(node, fromNode.holding) end
  if fromNode.reports then Reports.apply(node, fromNode.reports, texts) end
  if fromNode.patrol then Leases.patrol(node) end
end

-- Returns the entries, records and statuses of the jobs that the node has claimed.
local function serveNode(node, fromNode, mayClaim)
  local entries, records, statuses = NOTHING, NOTHING, NOTHING
  Returns.merge()
  local chosen = mayClaim and Claim.pick(node, fromNode.slots, fromNode.worstPriority or math.huge)
  if chosen then
    entries, records, statuses = Start.jobs(node, chosen)
    reply.node = node.name
  end
  node.free, node.running = fromNode.free - #entries, fromNode.running + #entries
  if node.running > 0 then meta.busy = true end
  reply.quiet = fromNode.patrol and not meta.busy or nil
  Nodes.tellRevoked(node)
  for id in pairs(node.messaged or NOTHING) do append(reply, 'messaged', id) end
  node.messaged = nil
  if node.starts and chosen then reply.more = true end
  if fromNode.leave then Leases.leave(node) end
  if todo[1] then Relatives.followUp() end
  if not fromNode.leave then Failures.deliver(node) end
  return entries, records, statuses
end

-- Writes all that was gathered about jobs. Returns the notices.
local function saveJobs(node)
  Retention.trim()
  if todo[1] then Relatives.postpone() end
  Failures.flush()
  Returns.merge()
  Lanes.flush()
  Jobs.flush()
  History.flush()
  Counts.flush()
  local notices = Mail.flush()
  flushBuffers()
  if wakeOthers then Shard.publish('wake', request.shard .. ' ' .. (node and node.id or '')) end
  return notices
end

-- Writes the records of the shard, the nodes and the connection. Returns the reply's JSON.
local function saveReply(node, lines)
  local timer = Shard.earliestTimer()
  if timer then Shard.wakeCallerBy(timer) end

  local replyText = cjson.encode(reply)
  local senderKey = K.sender .. request.sender
  local senderRecord = format('%d\n', request.sequence) .. replyText .. '\n' .. lines
  local strings = { K.meta, Shard.encodeMeta() }
  -- A live node's record has no time to live, so it can share the MSET. fleet/leases.lua sets one when the node goes.
  if node and nodes[node.id] then
    strings[3], strings[4] = senderKey, senderRecord
  else
    call('SET', senderKey, senderRecord, 'PX', SENDER_LIFE)
  end
  Nodes.flush(strings)
  call('MSET', unpack(strings))
  return replyText
end

-- At its maxmemory, Redis checks only a script's first write. So an exchange with new jobs begins with a SET that a
-- full Redis refuses. The caller then sends it again as `full`: that begins with a DEL, which always passes, and
-- applies all but the new jobs, since stored jobs must be able to drain. Redis itself checks a function as it starts.
-- Returns why new jobs are refused, if they are.
local function checkRoom(isFunction)
  if request.full then
    call('DEL', K.probe)
    local message = 'Redis is at its maxmemory, so the job was not stored; raise it, or let jobs drain'
    return errorText('STORAGE_FULL', message)
  end
  if (request.batches or request.intake) and not isFunction then call('SET', K.probe, '', 'XX') end
end

local function sendBackAfterIntakeStep(node, refusal)
  -- The reply carries no notices, so every distributor needs its signal.
  request.linked = nil
  local isStaged = Intake.step(node, refusal)
  saveJobs(nil)
  local strings = { K.meta, Shard.encodeMeta() }
  Nodes.flush(strings)
  call('MSET', unpack(strings))
  return { cjson.encode({ again = true, restage = not isStaged or nil }) }
end

-- Marks the request's sequence number as given up, so that a large request that is still on its way is not applied.
local function void()
  call('DEL', K.probe)
  call('SET', K.voided .. request.sender, request.sequence, 'PX', MAIL_LIFE)
  return { cjson.encode({ again = true }) }
end

return function(KEYS, ARGV, isFunction)
  local asked = cjson.decode(ARGV[1])
  local denied = asked.needs and Acl.denied(asked.needs, KEYS[2])
  if denied and denied[1] then
    return redis.error_reply("JRDENIED this user's ACL has changed; add +" .. table.concat(denied, ' +'))
  end
  beginCall(KEYS)
  local fromNode = asked.node
  local stored = call('MGET', K.meta, K.sender .. asked.sender, K.node .. (fromNode and fromNode.id or ''))
  local metaText, senderRecord, nodeText = unpack(stored)
  Shard.begin(asked, cjson.decode(metaText or asked.meta))
  if meta.format ~= FORMAT or meta.shards ~= request.shards or meta.migrating then
    local note = meta.migrating and ', half migrated' or ''
    return redis.error_reply(format('JRMISMATCH format %s and %s shards%s', meta.format, meta.shards, note))
  end

  -- A connection has one exchange under way, so a repeat can only be of the last.
  local lastSequence = senderRecord and tonumber(match(senderRecord, '^%d+'))
  if request.sequence == lastSequence then return repeatReply(senderRecord) end
  if request.sequence < (lastSequence or 0) then return redis.error_reply('JRSTALE a later exchange has been made') end
  if request.void then return void() end
  if request.isLarge and request.sequence <= (tonumber(call('GET', K.voided .. request.sender)) or 0) then
    return redis.error_reply('JRSTALE the exchange was given up')
  end
  if fromNode then Nodes.get(fromNode.id, nodeText) end
  reply.intakeReceipt = request.intake and Intake.receipt() or nil
  if meta.intake or (request.intake and not reply.intakeReceipt) then
    return sendBackAfterIntakeStep(fromNode and Nodes.get(fromNode.id), checkRoom(isFunction))
  end
  local changed = fromNode and fromNode.reports and Outcomes.findChanged(fromNode.id, fromNode.reports)
  if changed then return { cjson.encode({ again = true, changed = changed }) } end
  if request.uploads and not Jobs.expectArgs(request.uploads) then
    return redis.error_reply('JRUPLOAD the args that were sent ahead are not there')
  end
  local refusal = checkRoom(isFunction)

  if request.intake then Intake.forgetReceipt() end
  local node = fromNode and joinAndRenew(fromNode, lastSequence)
  for _, ack in ipairs(request.acks or NOTHING) do Mail.acknowledge(ack.to, ack.ranges) end
  for _, tally in ipairs(fromNode and fromNode.tallies or NOTHING) do History.add(tally[1], tally[2]) end
  if meta.sweeps then Retention.sweep() end
  if node then applyNodeReports(node, fromNode, ARGV) end
  local mayClaim = Timers.fire()
  if request.batches then reply.receipts = Batches.add(request.batches, ARGV, node, refusal) end
  if request.commands then reply.answers = Commands.apply(request.commands) end
  if request.loan then CrossShardLimits.apply(request.loan) end
  if request.hasInherited then meta.inherited = nil end
  Relatives.followUp()
  if meta.reindexFrom then Lanes.reindexPage() end

  local entries, records, statuses = NOTHING, NOTHING, NOTHING
  if node then entries, records, statuses = serveNode(node, fromNode, mayClaim) end
  local lines = table.concat(entries, '\n')
  local notices = saveJobs(node)
  return { saveReply(node, lines), lines, records, statuses, notices }
end
