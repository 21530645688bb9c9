-- Writes are gathered and sent as one command a key, since a call to Redis costs more than the write that it makes.
--#include keys

-- Lua's unpack fails at 8,000 items.
local CHUNK = 4000

local function callMany(command, key, items)
  for from = 1, #items, CHUNK do
    call(command, key, unpack(items, from, math.min(from + CHUNK - 1, #items)))
  end
end

local function getMany(key, fields)
  if #fields == 0 then return fields end
  if #fields <= CHUNK then return call('HMGET', key, unpack(fields)) end
  local values = {}
  for from = 1, #fields, CHUNK do
    local part = call('HMGET', key, unpack(fields, from, math.min(from + CHUNK - 1, #fields)))
    for i = 1, #part do values[from + i - 1] = part[i] end
  end
  return values
end

-- By key, then member. False removes the member.
local hashWrites, zsetWrites = {}, {}

local function write(writes, key, member, value)
  local members = writes[key]
  if members then members[member] = value else writes[key] = { [member] = value } end
end

local function hashGet(key, field)
  local value = hashWrites[key] and hashWrites[key][field]
  if value ~= nil then return value end
  return call('HGET', key, field)
end

local function flushKey(writes, key)
  local members = writes[key]
  if not members then return end
  writes[key] = nil
  local puts, removes, n = {}, {}, 0
  for member, value in pairs(members) do
    if not value then removes[#removes + 1] = member
    elseif writes == hashWrites then puts[n + 1], puts[n + 2], n = member, value, n + 2
    else puts[n + 1], puts[n + 2], n = value, member, n + 2 end
  end
  callMany(writes == hashWrites and 'HDEL' or 'ZREM', key, removes)
  callMany(writes == hashWrites and 'HSET' or 'ZADD', key, puts)
end

local function flushAll(writes)
  for key in pairs(writes) do flushKey(writes, key) end
end
