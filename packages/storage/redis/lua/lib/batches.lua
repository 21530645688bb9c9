-- Batches of new jobs. Ids and args come in ARGV, in pairs from batch.at; batch.runs says which spec each has.
--#include add
--#include claim

local Batches = {}

-- Calls visit(spec text, first ARGV index, last ARGV index) for each run of jobs that share a spec.
local function eachRun(batch, visit)
  local at = batch.at
  for i = 1, #batch.runs, 2 do
    local last = at + 2 * batch.runs[i + 1] - 2
    local result = visit(batch.runs[i], at, last)
    if result then return result end
    at = last + 2
  end
end

local function clashInFlow(batch)
  local keys = {}
  return eachRun(batch, function(specText, first, last)
    local spec = Records.spec(specText)
    for at = first, last, 2 do
      local twin = Add.twinOf(ARGV[at], spec)
      local twinId = twin and twin.id or spec.key and keys[spec.key]
      if twinId then
        return errorText('DUPLICATE_JOB', 'the flow was not stored: its job ' .. spec.name .. ' duplicates the unfinished job ' .. twinId)
      end
      if spec.key then keys[spec.key] = ARGV[at] end
    end
  end)
end

-- Jobs that are pushed to a node with room, when nothing is waiting, need never enter a lane.
local function startsAtOnce(batch, node)
  if not node or request.commands or #todo > 0 or meta.todo or batch.size > Claim.slotsLeft() then return false end
  local unfit = eachRun(batch, function(specText)
    local spec = Records.spec(specText)
    return not (Add.isPlain(spec) and Claim.isFreeToStart(node, spec))
  end)
  return not unfit and Claim.nothingWaits()
end

local function store(batch, node)
  local refused = batch.flow and clashInFlow(batch)
  if refused then return { refused = refused } end
  local receipt, records, n = {}, {}, 0
  local acceptedBy = node and cjson.encode(node.name) or ''
  local atOnce = #request.batches == 1 and startsAtOnce(batch, node)
  local head = format('%d\t', now) .. acceptedBy .. '\t'

  eachRun(batch, function(specText, first, last)
    local spec = Records.spec(specText)
    if not Add.isPlain(spec) then
      callMany('HSET', K.jobs, records)
      records, n = {}, 0
      for at = first, last, 2 do
        local index = (at - batch.at) / 2
        local twin = Add.job(ARGV[at], specText, ARGV[at + 1], batch.links and batch.links[index + 1], acceptedBy)
        if twin then append(receipt, 'duplicates', { index, twin }) end
      end
      return
    end
    local before, lane = head .. specText .. '\t', not atOnce and Lanes.of(spec)
    for at = first, last, 2 do
      local id, record = ARGV[at], before .. ARGV[at + 1]
      records[n + 1], records[n + 2], n = id, record, n + 2
      if lane then Lanes.push(lane, stamp() .. id) else Claim.startNew(node, id, record, spec) end
    end
    count(atOnce and 'running' or 'ready', spec.kind, (last - first) / 2 + 1)
  end)
  callMany('HSET', K.jobs, records)
  return receipt
end

-- An app that gets no receipt sends the batch again by another path, so the same one can come from two senders.
function Batches.add(batch, node, refusal)
  local token = batch.token
  if not token then return refusal and { refused = refusal } or store(batch, node) end
  local key = K.pushed .. token.sender
  if token.number <= (tonumber(call('GET', key)) or -1) then
    return cjson.decode(call('GET', key .. ':' .. token.number) or '{}')
  end
  local receipt = refusal and { refused = refusal } or store(batch, node)
  call('SET', key, token.number, 'PX', SENDER_LIFE)
  if next(receipt) then call('SET', key .. ':' .. token.number, cjson.encode(receipt), 'PX', 60000) end
  return receipt
end
