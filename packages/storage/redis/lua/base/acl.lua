-- Asks what the user's ACL allows. A script that is refused a command keeps the writes that it has made, so it asks
-- before it begins.
--#export Acl

Acl = {}
-- By command: the number of arguments that the check accepted.
local argumentCounts = {}

-- Some versions of Redis check the number of arguments, and the others need at least the keys. So it tries each number,
-- from the most.
local function isDenied(name, key)
  -- FCALL takes a function, a number of keys, and the keys.
  local words = { key, name == 'fcall' and '1' or key, key, key }
  for count = argumentCounts[name] or #words, 0, -1 do
    local checked, allowed = pcall(redis.acl_check_cmd, name, unpack(words, 1, count))
    if checked then
      argumentCounts[name] = count
      return not allowed
    end
  end
  return false
end

-- Those of the commands that this user may not run on `key`. Some servers that speak Redis's protocol cannot say.
function Acl.denied(names, key)
  local denied = {}
  for _, name in ipairs(names) do
    if isDenied(name, key) then denied[#denied + 1] = name end
  end
  return denied
end
