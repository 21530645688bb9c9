-- Storing batches of new jobs.
--#include intake
--#include rare

local Batches = {}

local function clashInFlow(batch)
  local keys = {}
  return eachRun(batch, function(specText, first, last)
    local spec = Records.spec(specText)
    for at = first, last, 2 do
      local twin = rare().Add.twinOf(ARGV[at], spec)
      local twinId = twin and twin.id or spec.key and keys[spec.key]
      if twinId then
        return errorText('DUPLICATE_JOB', 'the flow was not stored: its job ' .. spec.name .. ' duplicates the unfinished job ' .. twinId)
      end
      if spec.key then keys[spec.key] = ARGV[at] end
    end
  end)
end

-- By the text of each plain spec: what its jobs share.
local function plainKinds(batch, acceptedBy)
  local kinds, laneIds = {}, {}
  for _, text in ipairs(batch.specs) do
    local spec = Records.spec(text)
    if Records.isPlain(spec) then
      kinds[text], laneIds[#laneIds + 1] = { spec = spec, head = recordHead(acceptedBy, text), added = 0 }, Lanes.idOf(spec)
    end
  end
  Lanes.prefetch(laneIds)
  return kinds
end

local function store(batch, node)
  local refused = batch.flow and clashInFlow(batch)
  if refused then return { refused = refused } end
  local receipt, records, n = {}, {}, 0
  local acceptedBy = node and cjson.encode(node.name) or ''
  local plain = plainKinds(batch, acceptedBy)

  eachRun(batch, function(specText, first, last)
    local kind = plain[specText]
    if not kind then
      callMany('HSET', K.jobs, records)
      records, n = {}, 0
      for at = first, last, 2 do
        local index = (at - batch.at) / 2
        local twin = rare().Add.job(ARGV[at], specText, ARGV[at + 1], batch.links and batch.links[index + 1], acceptedBy)
        if twin then append(receipt, 'duplicates', { index, twin }) end
      end
      return
    end
    local head, given = kind.head, ARGV
    for at = first, last, 2 do records[n + 1], records[n + 2], n = given[at], head .. given[at + 1], n + 2 end
    Lanes.pushNew(Lanes.get(kind.spec.lane), given, first, last)
    kind.added = kind.added + (last - first) / 2 + 1
  end)
  for _, kind in pairs(plain) do count('ready', kind.spec.kind, kind.added) end
  callMany('HSET', K.jobs, records)
  return receipt
end

function Batches.add(batch, node, refusal)
  receive(batch, function() return refusal and { refused = refusal } or store(batch, node) end)
end
