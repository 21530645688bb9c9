-- The jobs that this exchange gives to its node.
--#include shard

local Handout = {}
local handed = { entries = {}, records = {}, statuses = {} }
-- Up to this size, records travel as one string, which both ends handle in a fraction of the time.
local JOINED_BYTES = 262144

-- Returns the lane entries, the records and the statuses. The sender's id sets records apart, as even a damaged one
-- cannot hold it.
function Handout.pack()
  local records, statuses, bytes = handed.records, handed.statuses, 0
  for i = 1, #records do bytes = bytes + #records[i] end
  if next(statuses) then
    for i = 1, #records do statuses[i] = statuses[i] or false end
  end
  if bytes <= JOINED_BYTES then records = table.concat(records, '\n' .. request.sender) end
  return table.concat(handed.entries, '\n'), records, statuses
end
