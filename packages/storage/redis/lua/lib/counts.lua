-- How many jobs of each kind are in each state.
--#include buffers

local countChanges = {}

local function count(state, kind, by)
  local field = state .. '\t' .. kind
  countChanges[field] = (countChanges[field] or 0) + by
end

local function flushCounts()
  local fields = {}
  for field, by in pairs(countChanges) do
    if by ~= 0 then fields[#fields + 1] = field end
  end
  for i, old in ipairs(getMany(K.counts, fields)) do
    local total = (tonumber(old) or 0) + countChanges[fields[i]]
    write(hashWrites, K.counts, fields[i], total > 0 and format('%d', total))
  end
  flushKey(hashWrites, K.counts)
end
