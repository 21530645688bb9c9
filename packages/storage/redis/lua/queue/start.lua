-- Starting the jobs that a claim picked. Most starts are noted in K.running alone, and the job's record and status go
-- to the node as they are stored.
--#include jobs/finish
--#export Start

Start = {}

-- For a job whose status changes as it starts. Returns the status, or nil if the job cannot run.
local function startLoaded(node, job, entry, permit)
  local status = job.status
  job.takenFromLane = true
  if job.unreadable then return Finish.failUnreadable(job) end
  States.move(job, 'running')
  job.owner = node.id
  status.startedAt, status.node, status.readyAt = now, node.name, math.floor(Entries.stampOf(entry) / 1000)
  status.permit, status.ordered = permit and permit.key, permit and permit.ordered
  States.clearExpiry(job)
  if not job.spec.keyUntilEnd then States.releaseKey(job) end
  Hashes.set(K.running, job.id, Records.running(job))
  status.kind = job.kind
  return cjson.encode(status)
end

-- Returns the entries, records and statuses of those that started. The statuses end at the last job that has one.
function Start.jobs(node, picks)
  local ids, entries, pickedKinds, starts, permits = picks.ids, picks.entries, picks.kinds, picks.starts, picks.permits
  local records, statuses = Hashes.getMany(K.jobs, ids), Hashes.getManyIfAny(K.status, ids)
  local head, tail = '=' .. node.id .. format('\t%d\t', now), '\t' .. quoted[node.name] .. '\t'
  local running, runningCount, count, lastStatus = newList(), 0, 0, 0
  -- Neighbours that are of one kind, and became ready in the same millisecond, share their value in K.running.
  local value, valueKind, readyAt

  for i = 1, #ids do
    local id, kind, record, status, start = ids[i], pickedKinds[i], records[i], statuses[i] or false, starts[i]
    if not record then
      -- Redis evicted the record, or someone deleted it by hand.
      Counts.add('ready', kind, -1)
    elseif loaded[id] or permits[i] or start == EDITS_STATUS or (start and status) then
      local job = loaded[id] or Jobs.build(id, record, status)
      job.kind = kind
      status = startLoaded(node, job, entries[i], permits[i])
      record = status and record
    else
      local at = sub(entries[i], 1, STAMP - 3)
      if at ~= readyAt or kind ~= valueKind then value, valueKind, readyAt = head .. kind .. tail .. at, kind, at end
      running[runningCount + 1], running[runningCount + 2], runningCount = id, value, runningCount + 2
      if start then Hashes.set(K.keys, start, false) end
    end
    if record then
      count = count + 1
      if count < i then entries[count], records[count] = entries[i], record end
      if status then
        for gap = lastStatus + 1, count - 1 do statuses[gap] = false end
        statuses[count], lastStatus = status, count
      end
    else
      if permits[i] then Limits.addPermits(permits[i].key, -1) end
      reply.more = true
    end
  end

  for i = #ids, count + 1, -1 do entries[i], records[i] = nil, nil end
  for i = #statuses, lastStatus + 1, -1 do statuses[i] = nil end
  -- Redis keeps a small hash as a list, which it searches for each field. One value over 64 bytes makes it a real
  -- hash table, so one is padded. Readers ignore the spaces.
  if runningCount > 16 then running[2] = running[2] .. string.rep(' ', 32) end
  Hashes.write('HSET', K.running, running)
  return entries, records, statuses
end
