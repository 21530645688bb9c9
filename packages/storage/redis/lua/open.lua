-- The first script of a connection.
--
-- ARGV[1]  the meta record to write if the shard has none, or only a monitor's; '' to write nothing
-- ARGV[2]  JSON: the names of the commands that the caller cannot do without
-- ARGV[3]  what the namespace's channels start with, or ''
-- Returns  { those of the commands that this user may not run }, if there are any; it has then done nothing. Otherwise
--          { {}, the meta record, those of fcall, keys, numsub and publish that this user may not run }
--#include base/acl
--#include fleet/presence

-- A monitor that paused a queue in an empty namespace made a provisional record, with one shard. `inherited` asks those
-- who open the namespace to copy its pauses to the other shards.
local function settle(provisional, wanted)
  provisional.shards, provisional.identity, provisional.provisional = wanted.shards, wanted.identity, nil
  provisional.inherited = wanted.shards > 1 or nil
  return cjson.encode(provisional)
end

return function(KEYS, ARGV)
  local missing = Acl.denied(cjson.decode(ARGV[2]), KEYS[2])
  if missing[1] then return { missing } end
  beginCall(KEYS)
  local denied, channel = Acl.denied({ 'fcall', 'keys' }, K.probe), ARGV[3]
  if channel ~= '' then
    if Presence.isConnected(channel, '') == nil then denied[#denied + 1] = 'numsub' end
    if type(redis.pcall('PUBLISH', channel .. 'open', '')) == 'table' then denied[#denied + 1] = 'publish' end
  end
  local meta = call('GET', K.meta)
  if ARGV[1] ~= '' and (not meta or cjson.decode(meta).provisional) then
    meta = meta and settle(cjson.decode(meta), cjson.decode(ARGV[1])) or ARGV[1]
    call('SET', K.meta, meta)
  end
  return { missing, meta, denied }
end
