-- The first script of a connection.
--
-- ARGV[1]  the meta record to write if the shard has none, or '' to write nothing
-- ARGV[2]  JSON: the names of the commands that the caller will need
-- Returns  { the meta record, the names of those commands that this user may not run }
--#include base/keys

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

return function(KEYS, ARGV)
  beginCall(KEYS)
  local denied = {}
  for _, name in ipairs(cjson.decode(ARGV[2])) do
    if isDenied(name) then denied[#denied + 1] = name end
  end
  local meta = call('GET', K.meta)
  if not meta and ARGV[1] ~= '' then
    meta = ARGV[1]
    call('SET', K.meta, meta)
  end
  return { meta, denied }
end
