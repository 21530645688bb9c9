-- Reading job records. A damaged one reads as a job named "(unreadable)", so that it can be failed and kept.
--#include buffers

local Records = {}
local specs = {}

-- The fields that scripts compute with. One of another type would stop a script halfway, each time that it met the job.
local TYPES = {
  node = 'string', group = 'string', key = 'string', flow = 'string', parent = 'string', replyTo = 'string',
  delay = 'number', runAt = 'number', expiresIn = 'number', keep = 'number',
  tags = 'table', notNode = 'table', watchers = 'table', debounce = 'table',
}

local function isSound(field, value)
  if type(value) ~= (TYPES[field] or type(value)) then return false end
  if field ~= 'tags' and field ~= 'watchers' then return true end
  for _, item in ipairs(value) do
    if type(field == 'tags' and item or type(item) == 'table' and item.to) ~= 'string' then return false end
  end
  return true
end

local function dropUnsound(spec)
  local damaged
  for field, value in pairs(spec) do
    if not isSound(field, value) then spec[field], damaged = nil, true end
  end
  if damaged then spec.unreadable = true end
end

function Records.spec(text)
  local spec = specs[text]
  if spec then return spec end
  local ok, decoded = pcall(cjson.decode, text)
  spec = ok and type(decoded) == 'table' and type(decoded.name) == 'string' and decoded or { name = '(unreadable)', unreadable = true }
  dropUnsound(spec)
  if type(spec.queue) ~= 'string' then spec.queue = 'default' end
  if type(spec.priority) ~= 'number' then spec.priority = 0 end
  spec.kind = cjson.encode({ spec.queue, spec.name })
  specs[text] = spec
  return spec
end

-- A plain job needs no status until something other than running happens to it.
function Records.isPlain(spec)
  return not (spec.delay or spec.runAt or spec.period or spec.expiresIn or spec.key or spec.flow or spec.ownId or spec.tags or spec.parent or spec.keep)
end

-- Often no job has a status at all, and one question then spares Redis a hundred.
function Records.statusTexts(ids)
  return #ids > 8 and call('EXISTS', K.status) == 0 and {} or getMany(K.status, ids)
end

-- Returns the spec, where the args start, and when it was enqueued.
function Records.parse(record)
  local enqueuedAt, text, argsAt = string.match(record, '^(%d+)\t[^\t]*\t([^\t]*)\t()')
  return Records.spec(text or ''), argsAt or 1, tonumber(enqueuedAt) or now
end

function Records.status(text)
  local ok, status = pcall(cjson.decode, text)
  return ok and type(status) == 'table' and type(status.state) == 'string' and status or nil
end

-- Whether a lane's entry still stands for its job, or is a hole that the job left when it was cancelled or moved.
function Records.isCurrent(entry, status)
  return status.state == 'ready' and (not status.stamp or status.stamp == string.sub(entry, 1, STAMP))
end
