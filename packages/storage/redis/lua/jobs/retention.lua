-- How long finished jobs stay. A rule is true to remove them, false to keep them, or { after, keep }.
--#include jobs/states
--#export Retention

Retention = {}
-- By final state, if its count of kept jobs may be over: that count, and how many jobs this exchange added.
local overKept
onEachCall(function() overKept = {} end)

function Retention.ruleFor(state)
  local rule = request.retention and request.retention[state]
  if rule == nil and meta.retention then rule = meta.retention[state] end
  if rule == nil then return state ~= 'failed' end
  return rule
end

function Retention.noteKept(state, rule, jobs)
  overKept[state] = overKept[state] or { keep = math.ceil(rule.keep / meta.shards), added = 0 }
  overKept[state].added = overKept[state].added + jobs
end

-- Removes a finished job, or sets how long it stays, once no other needs it.
function Retention.apply(job)
  local status = job.status
  if (status.dependents or 0) > 0 or not FINAL[status.state] or status.retain then return end
  local rule = job.spec.keep and { after = job.spec.keep } or Retention.ruleFor(status.state)
  if rule == true then return States.remove(job) end
  if rule and rule.after then Shard.setTimer('purge', job.id, status.finishedAt + rule.after) end
  if rule and rule.keep then
    SortedSets.set(K.kept .. status.state, job.id, nextStamp())
    Retention.noteKept(status.state, rule, 1)
  end
end

local function removeFromBundle(bundle, wanted)
  local ids, jobKinds = Finished.takeOldest(bundle, wanted)
  for i = 1, #ids do
    Counts.add(bundle.state, jobKinds[i], -1)
    if loaded[ids[i]] then loaded[ids[i]] = nil end
  end
  Hashes.write('HDEL', K.jobs, ids)
  Hashes.write('HDEL', K.status, ids)
  return #ids
end

-- Removes up to `wanted` jobs from the front of K.kept or the purge timer, going no further than the score `last`.
function Retention.removeOldest(key, wanted, last)
  local pageSize, ids, offset = 2, {}, 0
  Finished.flush()
  SortedSets.flush(key)
  while wanted > 0 do
    local members = call('ZRANGEBYSCORE', key, '-inf', last, 'LIMIT', offset, pageSize)
    for _, member in ipairs(members) do
      local bundle = wanted > 0 and Finished.bundleOf(member)
      if bundle then
        wanted = wanted - removeFromBundle(bundle, wanted)
      elseif wanted > 0 then
        ids[#ids + 1], wanted = member, wanted - 1
      end
    end
    if #members < pageSize then break end
    offset, pageSize = offset + pageSize, math.min(4 * pageSize, 32)
  end
  Jobs.prefetch(ids)
  for _, id in ipairs(ids) do
    if loaded[id] then States.remove(loaded[id]) else SortedSets.set(key, id, false) end
  end
  Finished.flush()
end

function Retention.trim()
  for state, over in pairs(overKept) do
    local excess = math.min(Finished.keptCount(state) - over.keep, over.added + BUDGET)
    if excess > 0 then Retention.removeOldest(K.kept .. state, excess, '+inf') end
  end
  Finished.flush()
end
