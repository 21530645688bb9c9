-- The text of a stored job. A damaged record reads as a job named "(unreadable)", so that it can be failed and kept.
-- codec/records.ts reads the same.
--
-- A status that is absent, or says ready, does not have the last word: the job is running if it is in K.running, and
-- scheduled or retrying if it is in K.delayed. So a job can wait, come due and start without a write to its status.
--   K.running, unchanged since the claim:   = node id TAB startedAt TAB kind TAB "node name" TAB readyAt
--   K.running, once its status is written:  node id TAB startedAt TAB kind TAB "node name"
--   K.delayed:                              state TAB dueAt TAB kind TAB the tail of its entry NEWLINE its lane
--#include queue/entries
--#export Records, specs

Records = {}

-- The fields that scripts compute with. One of another type would stop a script halfway, each time that it met the job.
local FIELD_TYPES = {
  node = 'string', group = 'string', key = 'string', flow = 'string', parent = 'string', replyTo = 'string',
  delay = 'number', runAt = 'number', expiresIn = 'number', keep = 'number',
  tags = 'table', notNode = 'table', watchers = 'table', debounce = 'table',
}

local function isSound(field, value)
  if type(value) ~= (FIELD_TYPES[field] or type(value)) then return false end
  if field ~= 'tags' and field ~= 'watchers' then return true end
  for _, item in ipairs(value) do
    if type(field == 'tags' and item or type(item) == 'table' and item.to) ~= 'string' then return false end
  end
  return true
end

-- By their text. Jobs share these tables, so nothing that is about one job may be put in them.
specs = cache(function(text)
  local ok, spec = pcall(cjson.decode, text)
  if not (ok and type(spec) == 'table' and type(spec.name) == 'string') then
    spec = { name = '(unreadable)', unreadable = true }
  end
  local damaged
  for field, value in pairs(spec) do
    if not isSound(field, value) then spec[field], damaged = nil, true end
  end
  if damaged then spec.unreadable = true end
  if type(spec.queue) ~= 'string' then spec.queue = 'default' end
  if type(spec.priority) ~= 'number' then spec.priority = 0 end
  spec.kind = kinds[quoted[spec.queue]][quoted[spec.name]]
  return spec
end)

-- What goes before the spec in the record of a job that is stored now. `acceptedBy` is a quoted node name, or ''.
function Records.head(acceptedBy)
  return format('%d\t', now) .. acceptedBy .. '\t'
end

-- Returns the spec, where the args start, and when it was enqueued.
function Records.parse(record)
  local enqueuedAt, text, argsAt = match(record, '^(%d+)\t[^\t]*\t([^\t]*)\t()')
  return specs[text or ''], argsAt or 1, tonumber(enqueuedAt) or now
end

function Records.status(text)
  local ok, status = pcall(cjson.decode, text)
  return ok and type(status) == 'table' and type(status.state) == 'string' and status or nil
end

-- For large args, which have a key of their own, the record has only: \1 bytes SPACE the end of that key's name.
-- Returns the key and the bytes, if so.
function Records.argsKey(record, argsAt)
  local bytes, name = match(record, '^\1(%d+) (.*)$', argsAt)
  return name and K.args .. name, tonumber(bytes)
end

function Records.args(record, argsAt)
  local key = Records.argsKey(record, argsAt)
  return key and (call('GET', key) or '') or sub(record, argsAt)
end

-- The value in K.running of a job whose status has its start.
function Records.running(job)
  local status = job.status
  return job.owner .. format('\t%d\t', status.startedAt) .. job.kind .. '\t' .. quoted[status.node]
end

-- Returns the node's id, the start, the job's kind, the node's name, and readyAt if it is there.
function Records.parseRunning(text)
  local owner, startedAt, kind, quotedNode, readyAt = match(text, '^=?([^\t]*)\t(%d+)\t([^\t]*)\t([^\t]*)\t?(%d*)')
  return owner, tonumber(startedAt), kind, cjson.decode(quotedNode), tonumber(readyAt)
end

-- Returns the state, the due time, the kind, the entry's tail and the lane.
function Records.parseDelayed(text)
  local state, dueAt, kindAt = match(text, '^(%a+)\t(%d+)\t()')
  local tailAt = find(text, '\t', kindAt, true) + 1
  local laneAt = find(text, '\n', tailAt, true) + 1
  return state, dueAt, sub(text, kindAt, tailAt - 2), sub(text, tailAt, laneAt - 2), sub(text, laneAt)
end
