-- The jobs that this exchange gives to its node.
--#include nodes

local Handout = {}
local slotsLeft = request.node and request.node.slots or 0
-- By job name: its limits, true if it has none, or false if the node does not define it.
local definitions = {}
local handedEntries, handedRecords, handedStatuses, handed, handedBytes = {}, {}, {}, 0, 0
local runningFields, runningCount = {}, 0
-- Up to this size, records travel as one string, which both ends handle in a fraction of the time.
local JOINED_BYTES = 262144

local function readDefinitions(node, names)
  for i, text in ipairs(getMany(K.defines .. node.id, names)) do
    definitions[names[i]] = text and (text == '{}' or cjson.decode(text))
  end
end

local function isPaused(queue)
  return meta.paused and meta.paused[queue]
end

-- `source` is the spec or the route that the job shares with others.
local function hand(node, source, entry, id, record, status)
  source.running = source.running or format('%s\t%d\t%s\t%s', node.id, now, source.kind, cjson.encode(node.name))
  handed, handedBytes, runningCount = handed + 1, handedBytes + #record, runningCount + 2
  handedEntries[handed], handedRecords[handed], handedStatuses[handed] = entry, record, status
  runningFields[runningCount - 1], runningFields[runningCount] = id, source.running
end

function Handout.markRunning()
  -- Redis searches a hash from its start for each field until one value is over 64 bytes. The last part is JSON, so
  -- spaces do no harm.
  if runningCount > 32 then runningFields[2] = runningFields[2] .. string.rep(' ', 65 - #runningFields[2]) end
  callMany('HSET', K.running, runningFields)
  runningFields, runningCount = {}, 0
end

-- Returns the lane entries, the records and the statuses. The sender's id sets records apart, as even a damaged one
-- cannot hold it.
function Handout.pack()
  if next(handedStatuses) then
    for i = 1, handed do handedStatuses[i] = handedStatuses[i] or false end
  end
  local records = handedBytes <= JOINED_BYTES and table.concat(handedRecords, '\n' .. request.sender) or handedRecords
  return table.concat(handedEntries, '\n'), records, handedStatuses
end
