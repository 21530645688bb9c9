-- The short way for plain jobs: one that is pushed to a node with room skips the lanes, and one that completes leaves
-- no trace. Each step takes out of the request what it has dealt with.
--#include counts
--#include handout
--#include intake
--#include mail
--#include records

local Shortcut = {}

-- visit.completed has the ids. The first visit.awaited of them have their result and args in ARGV, in pairs from
-- visit.at. The results of the rest follow as lines of one text, which is seldom needed.
local resultLines
local function endingOf(visit, index)
  if index <= visit.awaited then
    local args = ARGV[visit.at + 2 * index - 1]
    return { state = 'completed', result = ARGV[visit.at + 2 * index - 2], args = args ~= '' and args or nil }
  end
  if not resultLines then
    resultLines = {}
    for line in string.gmatch(ARGV[visit.at + 2 * visit.awaited], '([^\n]*)\n') do resultLines[#resultLines + 1] = line end
  end
  return { state = 'completed', result = resultLines[index - visit.awaited] }
end

local function tellWatchers(visit, index, record)
  local spec, argsAt = Records.parse(record)
  local job = { id = visit.completed[index], spec = spec, record = record, argsAt = argsAt }
  for _, watcher in ipairs(Mail.watchersOf(job)) do Mail.notify(job, watcher, endingOf(visit, index)) end
end

-- Those that have a status, or are to be kept, become ordinary reports; all do if the node has yet to join.
function Shortcut.complete(visit, node)
  local ids = visit.completed
  local removes = node and retentionOf('completed') == true
  local statuses, running, awaited = {}, {}, {}
  if removes then
    for i = 1, visit.awaited do awaited[i] = ids[i] end
    statuses, running, awaited = Records.statusTexts(ids), getMany(K.running, ids), getMany(K.jobs, awaited)
  end
  local gone, n, ended, mine = {}, 0, {}, visit.id .. '\t'
  for i = 1, #ids do
    local value = running[i]
    if not removes or statuses[i] then
      append(visit, 'reports', { id = ids[i], type = 'end', ending = endingOf(visit, i) })
    elseif value and (ended[value] or string.sub(value, 1, #mine) == mine) then
      n, ended[value] = n + 1, (ended[value] or 0) + 1
      gone[n] = ids[i]
      if awaited[i] then tellWatchers(visit, i, awaited[i]) end
    end
  end
  callMany('HDEL', K.running, gone)
  callMany('HDEL', K.jobs, gone)
  for value, total in pairs(ended) do count('running', string.match(value, '^.-\t%d+\t(.-)\t'), -total) end
end

-- Nothing in the request or the shard could make a job ready.
local function isCalm(visit)
  return not (request.commands or request.loan or request.granted or meta.todo or timersAreDue()
    or visit.join or visit.holding or visit.reports or visit.leave)
end

local lanesAreEmpty
local function nothingWaits()
  if lanesAreEmpty == nil then lanesAreEmpty = call('EXISTS', K.routes) == 0 end
  return lanesAreEmpty
end

local function mustQueue(node, spec)
  if not Records.isPlain(spec) or spec.group or isPaused(spec.queue) then return true end
  if spec.node and not Nodes.answersTo(node, spec.node) then return true end
  if definitions[spec.name] == nil then readDefinitions(node, { spec.name }) end
  return not (definitions[spec.name] == true and Nodes.fits(node, spec) and Nodes.takesPriority(node, spec.priority))
end

local function startBatch(node, batch)
  local records, n, at = {}, 0, format('%d', now * 1000)
  eachRun(batch, function(specText, first, last)
    local spec, head = Records.spec(specText), recordHead(cjson.encode(node.name), specText)
    for i = first, last, 2 do
      local id, record = ARGV[i], head .. ARGV[i + 1]
      records[n + 1], records[n + 2], n = id, record, n + 2
      hand(node, spec, at .. id, id, record)
    end
    count('running', spec.kind, (last - first) / 2 + 1)
  end)
  callMany('HSET', K.jobs, records)
  slotsLeft = slotsLeft - batch.size
  return {}
end

function Shortcut.start(visit, node)
  if not isCalm(visit) then return end
  local size = 0
  for _, batch in ipairs(request.batches) do
    size = size + batch.size
    if size > slotsLeft or eachRun(batch, function(text) return mustQueue(node, Records.spec(text)) end) then return end
  end
  if not nothingWaits() then return end
  for _, batch in ipairs(request.batches) do receive(batch, function() return startBatch(node, batch) end) end
  Handout.markRunning()
  request.batches = nil
end

-- Whether nothing is left to do.
function Shortcut.sufficed(visit, node)
  if request.batches or not isCalm(visit or {}) then return false end
  if not visit then return true end
  return node and not (visit.patrol or visit.tallies or node.starts or node.revoked) and (slotsLeft == 0 or nothingWaits())
end
