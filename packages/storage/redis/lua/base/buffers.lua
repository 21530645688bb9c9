-- Writes to hashes and sorted sets are gathered and sent as one command a key, since a call to Redis costs more than
-- the write that it makes. In a buffer, false stands for a removal.
--#include base/keys
--#export CHUNK, NOTHING, newList, callMany, append, Hashes, SortedSets, flushBuffers

-- Lua's unpack fails at 8,000 items.
CHUNK = 4000
-- An empty list that nobody writes to.
NOTHING = {}

-- An empty list with room for 24 items. Lua would otherwise copy it at 1, 2, 4, 8 and 16, which in a small exchange
-- costs as much as filling it.
function newList()
  return {
    nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil,
    nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil, nil,
  }
end

function callMany(command, key, items)
  local count = #items
  if count <= CHUNK then return count > 0 and call(command, key, unpack(items)) end
  for from = 1, count, CHUNK do
    call(command, key, unpack(items, from, math.min(from + CHUNK - 1, count)))
  end
end

function append(owner, field, item)
  local items = owner[field]
  if items then items[#items + 1] = item else owner[field] = { item } end
end

Hashes, SortedSets = {}, {}
-- By key, then by field or member.
local hashWrites, zsetWrites
onEachCall(function() hashWrites, zsetWrites = {}, {} end)

-- The buffer of one hash, for a caller that sets many fields.
function Hashes.pending(key)
  if not hashWrites[key] then hashWrites[key] = {} end
  return hashWrites[key]
end

function Hashes.set(key, field, value)
  Hashes.pending(key)[field] = value
end

function Hashes.get(key, field)
  local value = hashWrites[key] and hashWrites[key][field]
  if value ~= nil then return value end
  return call('HGET', key, field)
end

function Hashes.getMany(key, fields)
  local count = #fields
  if count == 0 then return NOTHING end
  local values = call('HMGET', key, unpack(fields, 1, count < CHUNK and count or CHUNK))
  for from = CHUNK + 1, count, CHUNK do
    local part = call('HMGET', key, unpack(fields, from, math.min(from + CHUNK - 1, count)))
    for i = 1, #part do values[from + i - 1] = part[i] end
  end
  local pending = hashWrites[key]
  for i = 1, pending and count or 0 do
    local value = pending[fields[i]]
    if value ~= nil then values[i] = value end
  end
  return values
end

-- As getMany, for a hash that often does not exist: one question then spares Redis a hundred.
function Hashes.getManyIfAny(key, fields)
  if #fields > 8 and not hashWrites[key] and call('EXISTS', key) == 0 then return {} end
  return Hashes.getMany(key, fields)
end

function Hashes.flush(key)
  local pending = hashWrites[key]
  if not pending then return end
  hashWrites[key] = nil
  local puts, removes, putCount, removeCount = newList(), {}, 0, 0
  for field, value in pairs(pending) do
    if value then
      puts[putCount + 1], puts[putCount + 2], putCount = field, value, putCount + 2
    else
      removes[removeCount + 1], removeCount = field, removeCount + 1
    end
  end
  callMany('HDEL', key, removes)
  callMany('HSET', key, puts)
end

function SortedSets.pending(key)
  if not zsetWrites[key] then zsetWrites[key] = {} end
  return zsetWrites[key]
end

function SortedSets.set(key, member, score)
  SortedSets.pending(key)[member] = score
end

-- Call it before reading the set from Redis.
function SortedSets.flush(key)
  local pending = zsetWrites[key]
  if not pending then return end
  zsetWrites[key] = nil
  local puts, removes, putCount, removeCount = newList(), {}, 0, 0
  for member, score in pairs(pending) do
    if score then
      puts[putCount + 1], puts[putCount + 2], putCount = score, member, putCount + 2
    else
      removes[removeCount + 1], removeCount = member, removeCount + 1
    end
  end
  callMany('ZREM', key, removes)
  callMany('ZADD', key, puts)
end

-- Writes at once, behind what the buffer has for the key. It costs less for a caller that has a whole list.
function Hashes.write(command, key, items)
  Hashes.flush(key)
  callMany(command, key, items)
end

function SortedSets.delete(key)
  zsetWrites[key] = nil
  call('UNLINK', key)
end

function flushBuffers()
  for key in pairs(hashWrites) do Hashes.flush(key) end
  for key in pairs(zsetWrites) do SortedSets.flush(key) end
end
