-- Finished jobs that have only a record and a status, and that ended together, are indexed together: a bundle is one
-- member of their state's sorted set, and of K.kept and the purge timer where those apply. That spares Redis two or
-- three index entries a job, and lets the jobs be removed without being read. Any other member is a job's id.
--
-- A bundle is \1 and the JSON { state, stamp, ids, kinds, counted, purgeAt }. Its nth job has the stamp stamp + n - 1,
-- and the id of one that has left is false. Each job's status has `bundle`, the stamp of the last.
--#include base/keys
--#export Bundles

Bundles = {}

-- Nil for a member that is an id.
function Bundles.decode(member)
  if string.byte(member) ~= 1 then return nil end
  local bundle = cjson.decode(sub(member, 2))
  bundle.stamp = tonumber(bundle.stamp)
  return bundle
end

function Bundles.encode(bundle)
  return '\1' .. cjson.encode({
    state = bundle.state, stamp = format('%d', bundle.stamp), ids = bundle.ids, kinds = bundle.kinds,
    counted = bundle.counted, purgeAt = bundle.purgeAt,
  })
end
