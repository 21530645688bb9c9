-- How many jobs of each kind are in each state.
--#include keys

local countChanges = {}

local function count(state, kind, by)
  local field = state .. '\t' .. kind
  countChanges[field] = (countChanges[field] or 0) + by
end

local function flushCounts()
  for field, by in pairs(countChanges) do
    if by ~= 0 and call('HINCRBY', K.counts, field, by) <= 0 then call('HDEL', K.counts, field) end
  end
end
