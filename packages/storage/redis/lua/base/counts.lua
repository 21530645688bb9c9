-- How many jobs of each kind are in each state. Running jobs count as ready, so that a claim changes no count: a reader
-- tells them apart by K.running.
--#include base/buffers
--#export Counts

Counts = {}
-- By kind, then by state: the field in K.counts.
local countFields = cache(function(kind)
  return setmetatable({}, { __index = function(fields, state)
    fields[state] = (state == 'running' and 'ready' or state) .. '\t' .. kind
    return fields[state]
  end })
end)
-- By field.
local countChanges
onEachCall(function() countChanges = {} end)

function Counts.add(state, kind, by)
  local field = countFields[kind][state]
  countChanges[field] = (countChanges[field] or 0) + by
end

function Counts.flush()
  local fields, count = newList(), 0
  for field, by in pairs(countChanges) do
    if by ~= 0 then fields[count + 1], count = field, count + 1 end
  end
  if count == 0 then return end
  local old, puts, removes, putCount = Hashes.getMany(K.counts, fields), newList(), {}, 0
  for i = 1, count do
    local total = (old[i] or 0) + countChanges[fields[i]]
    if total > 0 then
      puts[putCount + 1], puts[putCount + 2], putCount = fields[i], format('%d', total), putCount + 2
    else
      removes[#removes + 1] = fields[i]
    end
  end
  -- Redis keeps a small hash as a list, which it searches for each field. One value over 64 bytes makes it a real
  -- hash table, so one is padded. Readers ignore the spaces.
  if putCount > 8 then puts[2] = puts[2] .. string.rep(' ', 64) end
  callMany('HSET', K.counts, puts)
  callMany('HDEL', K.counts, removes)
end
