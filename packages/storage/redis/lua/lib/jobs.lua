-- The jobs that this exchange works on. Each is read once, and its status is written once, at the end.
--#include counts
--#include intake
--#include records

local Jobs = {}
-- By id; false for one that is not there.
local loaded = {}

local function stateByIndex(id)
  for _, state in ipairs({ 'scheduled', 'retrying', 'waiting', 'paused', 'completed', 'failed', 'cancelled' }) do
    if call('ZSCORE', K.state .. state, id) then return state end
  end
  return 'ready'
end

function Jobs.build(id, record, statusText, running)
  local spec, argsAt, enqueuedAt = Records.parse(record)
  local status = statusText and Records.status(statusText)
  local job = { id = id, record = record, spec = spec, kind = spec.kind, argsAt = argsAt, enqueuedAt = enqueuedAt, hadStatus = statusText }
  job.status = status or { state = statusText and stateByIndex(id) or 'ready' }
  job.unreadable = spec.unreadable or (statusText and not status)
  if running then
    local owner, startedAt, kind, name = string.match(running, '^(.-)\t(%d+)\t(.-)\t(.*)$')
    job.owner, job.kind = owner, kind
    if not status then job.status = { state = 'running', startedAt = tonumber(startedAt), node = cjson.decode(name) } end
  elseif status and status.kind then job.kind = status.kind end
  loaded[id] = job
  return job
end

function Jobs.prefetch(ids)
  local missing = {}
  for i = 1, #ids do
    if loaded[ids[i]] == nil then missing[#missing + 1] = ids[i] end
  end
  if #missing == 0 then return end
  local records, statuses, running = getMany(K.jobs, missing), getMany(K.status, missing), getMany(K.running, missing)
  for i, id in ipairs(missing) do
    if records[i] then Jobs.build(id, records[i], statuses[i], running[i]) else loaded[id] = false end
  end
end

function Jobs.get(id)
  if loaded[id] == nil then Jobs.prefetch({ id }) end
  return loaded[id] or nil
end

function Jobs.setArgs(job, args)
  job.record = string.sub(job.record, 1, job.argsAt - 1) .. args
  write(hashWrites, K.jobs, job.id, job.record)
end

function Jobs.label(job, present)
  local spec, score = job.spec, present and '0'
  if spec.tags then
    for _, tag in ipairs(spec.tags) do write(zsetWrites, K.label .. 't' .. tag, job.id, score) end
  end
  if spec.flow then write(zsetWrites, K.label .. 'f' .. spec.flow, job.id, score) end
  if spec.parent then write(zsetWrites, K.label .. 'p' .. spec.parent, job.id, score) end
  if spec.period or spec.cron then write(zsetWrites, K.label .. 'r', job.id, score) end
end

-- It is in no state until it is moved to one.
function Jobs.create(id, specText, args, acceptedBy)
  local head = recordHead(acceptedBy, specText)
  local spec = Records.spec(specText)
  local job = { id = id, record = head .. args, spec = spec, kind = spec.kind, argsAt = #head + 1, enqueuedAt = now, status = {} }
  loaded[id] = job
  write(hashWrites, K.jobs, id, job.record)
  Jobs.label(job, true)
  return job
end

function Jobs.flush()
  for id, job in pairs(loaded) do
    if job and job.changed then
      -- With its kind here too, a job whose record is damaged later still leaves the right count.
      job.status.kind = job.kind
      write(hashWrites, K.status, id, cjson.encode(job.status))
    end
  end
end
