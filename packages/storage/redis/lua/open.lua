-- The first script of a connection.
--
-- ARGV[1]  the meta record to write if the shard has none, or only a monitor's; '' to write nothing
-- ARGV[2]  JSON: the names of the commands that the caller will need
-- ARGV[3]  what the namespace's channels start with, or ''
-- Returns  { the meta record, those of the commands that this user may not run, 1 if it may not count subscribers }
--#include fleet/presence

-- Some versions of Redis check the number of arguments, and the others need at least the keys. So it tries each number,
-- from the most. The check itself is missing on some servers that speak Redis's protocol.
local function isDenied(name)
  -- FCALL takes a function, a number of keys, and the keys.
  local words = { K.probe, name == 'fcall' and '1' or K.probe, K.probe, K.probe }
  for count = #words, 0, -1 do
    local checked, allowed = pcall(redis.acl_check_cmd, name, unpack(words, 1, count))
    if checked then return not allowed end
  end
  return false
end

-- A monitor that paused a queue in an empty namespace made a provisional record, with one shard. `inherited` asks those
-- who open the namespace to copy its pauses to the other shards.
local function settle(provisional, wanted)
  provisional.shards, provisional.identity, provisional.provisional = wanted.shards, wanted.identity, nil
  provisional.inherited = wanted.shards > 1 or nil
  return cjson.encode(provisional)
end

return function(KEYS, ARGV)
  beginCall(KEYS)
  local denied = {}
  for _, name in ipairs(cjson.decode(ARGV[2])) do
    if isDenied(name) then denied[#denied + 1] = name end
  end
  local present = ARGV[3] ~= '' and Presence.isConnected(ARGV[3], '')
  local meta = call('GET', K.meta)
  if ARGV[1] ~= '' and (not meta or cjson.decode(meta).provisional) then
    meta = meta and settle(cjson.decode(meta), cjson.decode(ARGV[1])) or ARGV[1]
    call('SET', K.meta, meta)
  end
  return { meta, denied, present == nil and 1 or 0 }
end
