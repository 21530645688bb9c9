-- The indexes of finished jobs: adding bundles to them, and taking jobs out of bundles.
--
-- meta.bundled has, by state, how many more jobs than members K.kept has.
--#include base/counts
--#include base/shard
--#include jobs/bundles
--#export Finished

Finished = {}
-- By the stamp of their last job: the bundles that this exchange has made or read, each with its stored `member`, if
-- any, and the `size` that that has.
local bundles
onEachCall(function() bundles = {} end)

local function lastStampOf(bundle)
  return bundle.stamp + #bundle.ids - 1
end

local function sizeOf(bundle)
  local size, ids = 0, bundle.ids
  for i = 1, #ids do
    if ids[i] then size = size + 1 end
  end
  return size
end

-- Takes stamps for the jobs, and returns that of the last.
function Finished.addBundle(bundle)
  bundle.stamp, bundle.size, bundle.changed = lastStamp + 1, 0, true
  lastStamp = lastStampOf(bundle)
  bundles[lastStamp] = bundle
  return lastStamp
end

-- The bundle as this exchange has it. Nil for a member that is an id.
function Finished.bundleOf(member)
  local bundle = Bundles.decode(member)
  if not bundle then return nil end
  local last = lastStampOf(bundle)
  bundle.member, bundle.size = member, sizeOf(bundle)
  bundles[last] = bundles[last] or bundle
  return bundles[last]
end

-- For a loaded job that leaves its final state.
function Finished.leave(job)
  local id, state, last = job.id, job.status.state, tonumber(job.status.bundle)
  if not last then
    SortedSets.set(K.state .. state, id, false)
    SortedSets.set(K.timers.purge, id, false)
    SortedSets.set(K.kept .. state, id, false)
    return
  end
  if not bundles[last] then
    local member = call('ZREVRANGEBYSCORE', K.state .. state, job.status.bundle, '-inf', 'LIMIT', '0', '1')[1]
    Finished.bundleOf(member or '')
  end
  local bundle = bundles[last] or { ids = NOTHING }
  for i = 1, #bundle.ids do
    if bundle.ids[i] == id then bundle.ids[i], bundle.changed = false, true end
  end
  job.status.bundle = nil
end

-- Takes up to `wanted` of the oldest jobs out of a bundle, and returns their ids and kinds.
function Finished.takeOldest(bundle, wanted)
  local ids, takenKinds, count, passed = newList(), newList(), 0, 0
  while count < wanted and passed < #bundle.ids do
    passed = passed + 1
    if bundle.ids[passed] then
      count = count + 1
      ids[count], takenKinds[count] = bundle.ids[passed], bundle.kinds[passed]
    end
  end
  bundle.ids, bundle.kinds = { unpack(bundle.ids, passed + 1) }, { unpack(bundle.kinds, passed + 1) }
  bundle.stamp, bundle.changed = bundle.stamp + passed, true
  return ids, takenKinds
end

local function replaceMember(key, old, new, score)
  if old then SortedSets.set(key, old, false) end
  if new then SortedSets.set(key, new, score) end
end

local function saveBundle(bundle)
  local state, old, size = bundle.state, bundle.member, sizeOf(bundle)
  local new, score = size > 0 and Bundles.encode(bundle), format('%d', bundle.stamp)
  replaceMember(K.state .. state, old, new, score)
  if bundle.purgeAt then replaceMember(K.timers.purge, old) end
  if bundle.purgeAt and new then Shard.setTimer('purge', new, bundle.purgeAt) end
  if bundle.counted then
    replaceMember(K.kept .. state, old, new, score)
    meta.bundled = meta.bundled or {}
    meta.bundled[state] = (meta.bundled[state] or 0) + math.max(size - 1, 0) - math.max(bundle.size - 1, 0)
  end
  bundle.member, bundle.size, bundle.changed = new, size, nil
end

-- Puts the bundles that have changed in the buffers.
function Finished.flush()
  for _, bundle in pairs(bundles) do
    if bundle.changed then saveBundle(bundle) end
  end
end

-- How many jobs are kept up to a count.
function Finished.keptCount(state)
  Finished.flush()
  SortedSets.flush(K.kept .. state)
  return call('ZCARD', K.kept .. state) + (meta.bundled and meta.bundled[state] or 0)
end
