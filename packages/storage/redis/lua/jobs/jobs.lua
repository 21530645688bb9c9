-- The jobs that this exchange has loaded, to work on them field by field. Each is read once, and its status is written
-- once, at the end. A job that is not loaded is only ever moved as text.
--#include base/counts
--#include jobs/records
--#export Jobs, loaded

Jobs = {}
-- By id; false for one that is not there.
loaded = nil
-- The keys of the large args that came with this exchange, and that no job has taken yet.
local spareArgs
onEachCall(function() loaded, spareArgs = {}, {} end)

local function stateOfDamagedStatus(id)
  for _, state in ipairs({ 'scheduled', 'retrying', 'waiting', 'paused', 'completed', 'failed', 'cancelled' }) do
    if call('ZSCORE', K.state .. state, id) then return state end
  end
  return 'ready'
end

function Jobs.build(id, record, statusText, running, delayed)
  local spec, argsAt, enqueuedAt = Records.parse(record)
  local status = statusText and Records.status(statusText)
  local job = {
    id = id, record = record, spec = spec, argsAt = argsAt, enqueuedAt = enqueuedAt, hadStatus = statusText,
    kind = status and status.kind or spec.kind,
    unreadable = spec.unreadable or (statusText and not status),
  }
  if not statusText then
    status = { state = 'ready', holdsKey = spec.key and (spec.keyUntilEnd or not running) or nil }
  end
  job.status = status or { state = stateOfDamagedStatus(id) }
  status = job.status
  if running then
    local readyAt
    job.owner, status.startedAt, job.kind, status.node, readyAt = Records.parseRunning(running)
    status.state, status.readyAt, job.isAsClaimed = 'running', readyAt or status.readyAt, readyAt ~= nil
  elseif delayed then
    local state, dueAt, kind = Records.parseDelayed(delayed)
    job.inDelayed, job.kind, status.state, status.dueAt = true, kind, state, tonumber(dueAt)
  end
  loaded[id] = job
  return job
end

function Jobs.prefetch(ids)
  local missing = {}
  for i = 1, #ids do
    if loaded[ids[i]] == nil then missing[#missing + 1] = ids[i] end
  end
  local found, records = {}, {}
  for i, record in ipairs(Hashes.getMany(K.jobs, missing)) do
    loaded[missing[i]] = false
    if record then found[#found + 1], records[#found + 1] = missing[i], record end
  end
  local statuses, running = Hashes.getMany(K.status, found), Hashes.getMany(K.running, found)
  local delayed = Hashes.getManyIfAny(K.delayed, found)
  for i, id in ipairs(found) do Jobs.build(id, records[i], statuses[i], running[i], delayed[i]) end
end

function Jobs.get(id)
  if loaded[id] == nil then Jobs.prefetch({ id }) end
  return loaded[id] or nil
end

-- Takes note of the large args that the caller wrote ahead of this script. False if any is missing.
function Jobs.expectArgs(names)
  for _, name in ipairs(names) do
    spareArgs[K.args .. name] = true
    if call('EXISTS', K.args .. name) == 0 then return false end
  end
  return true
end

function Jobs.dropArgs(job)
  local key = Records.argsKey(job.record, job.argsAt)
  if not key then return end
  if job.status.argsLinger then call('PEXPIRE', key, MAIL_LIFE) else call('UNLINK', key) end
end

function Jobs.setArgs(job, args)
  Jobs.dropArgs(job)
  job.record = sub(job.record, 1, job.argsAt - 1) .. args
  Hashes.set(K.jobs, job.id, job.record)
end

-- What a claim of the job would carry, as text, if that is large.
function Jobs.largeBytes(job)
  local status = job.status
  local bytes = select(2, Records.argsKey(job.record, job.argsAt)) or #job.record
  bytes = bytes + #(status.input or '') + #(status.progress or '') + #(status.error or '')
  return bytes > LARGE_JOB_BYTES and format('%d', bytes) or nil
end

function Jobs.label(id, spec, present)
  local score = present and '0'
  if spec.tags then
    for _, tag in ipairs(spec.tags) do SortedSets.set(K.label .. 't' .. tag, id, score) end
  end
  if spec.flow then SortedSets.set(K.label .. 'f' .. spec.flow, id, score) end
  if spec.parent then SortedSets.set(K.label .. 'p' .. spec.parent, id, score) end
  if spec.period or spec.cron then SortedSets.set(K.label .. 'r', id, score) end
end

-- The job is in no state until it is moved to one.
function Jobs.create(id, specText, args, acceptedBy)
  local head, spec = Records.head(acceptedBy) .. specText .. '\t', specs[specText]
  local job = {
    id = id, record = head .. args, spec = spec, kind = spec.kind, argsAt = #head + 1, enqueuedAt = now, status = {},
  }
  loaded[id] = job
  Hashes.set(K.jobs, id, job.record)
  Jobs.label(id, spec, true)
  local argsKey = Records.argsKey(args, 1)
  if argsKey then
    spareArgs[argsKey] = nil
    call('PERSIST', argsKey)
  end
  return job
end

function Jobs.flush()
  for id, job in pairs(loaded) do
    if job and job.changed then
      -- With its kind here too, a job whose record is damaged later still leaves the right count.
      job.status.kind = job.kind
      Hashes.set(K.status, id, cjson.encode(job.status))
      if job.inDelayed then Hashes.set(K.delayed, id, false) end
      -- The node's picture of the job is now out of date, which this form of the value tells jobs/outcomes.lua.
      if job.isAsClaimed then Hashes.set(K.running, id, Records.running(job)) end
    end
  end
  for key in pairs(spareArgs) do call('UNLINK', key) end
end
