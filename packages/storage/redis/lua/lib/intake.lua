-- How batches of new jobs come in. Ids and args are in ARGV, in pairs from batch.at; batch.runs says which of batch.specs each has.
--#include shard

-- Calls visit(spec text, first ARGV index, last ARGV index) for each run of jobs that share a spec.
local function eachRun(batch, visit)
  local at = batch.at
  for i = 1, #batch.runs, 2 do
    local last = at + 2 * batch.runs[i + 1] - 2
    local result = visit(batch.specs[batch.runs[i]], at, last)
    if result then return result end
    at = last + 2
  end
end

-- All of a record but its args.
local function recordHead(acceptedBy, specText)
  return format('%d\t', now) .. acceptedBy .. '\t' .. specText .. '\t'
end

-- Puts store's receipt in the reply. An app that gets no receipt sends the batch again by another path, so the same one
-- can come from two senders.
local function receive(batch, store)
  local token = batch.token
  if not token then return append(reply, 'receipts', store()) end
  local key = K.pushed .. token.sender
  if token.number <= (tonumber(call('GET', key)) or -1) then
    return append(reply, 'receipts', cjson.decode(call('GET', key .. ':' .. token.number) or '{}'))
  end
  local receipt = store()
  call('SET', key, format('%d', token.number), 'PX', SENDER_LIFE)
  -- Once it has gone, a repeat reads as stored, which is harmless for a duplicate and not for a refusal.
  local life = receipt.refused and SENDER_LIFE or '60000'
  if next(receipt) then call('SET', key .. ':' .. token.number, cjson.encode(receipt), 'PX', life) end
  append(reply, 'receipts', receipt)
end
