-- How long finished jobs stay. A rule is true to remove them, false to keep them, or { after, keep }.
--#include jobs/states
--#export Retention

Retention = {}
-- By final state, if its count of kept jobs may be over: that count, and how many jobs this exchange added.
local overKept
onEachCall(function() overKept = {} end)

local function ruleIn(rules, state)
  local rule = rules and rules[state]
  if rule == nil then return state ~= 'failed' end
  return rule
end

function Retention.ruleFor(state)
  local rules = request.retention
  return ruleIn(rules and rules[state] ~= nil and rules or meta.retention, state)
end

-- Whether a job that ends keeps its prerequisites from removal, for a retry by hand. Completed jobs that are kept up to
-- a count do not, or the count would not hold.
function Retention.keepsInputs(job, ending)
  if ending.retain or job.spec.keep then return true end
  local rule = Retention.ruleFor(ending.state)
  return rule == false or (rule ~= true and not (rule.keep and ending.state == 'completed'))
end

function Retention.noteKept(state, rule, jobs)
  overKept[state] = overKept[state] or { keep = math.ceil(rule.keep / meta.shards), added = 0 }
  overKept[state].added = overKept[state].added + jobs
end

local function applyRule(job, stateRule, stamp)
  local status = job.status
  if (status.dependents or 0) > 0 or not FINAL[status.state] then return end
  if status.discarded then return States.remove(job) end
  if status.retain then return end
  local rule = job.spec.keep and { after = job.spec.keep } or stateRule
  if rule == true then return States.remove(job) end
  if rule and rule.after then Shard.setTimer('purge', job.id, (status.finishedAt or now) + rule.after) end
  if rule and rule.keep then
    SortedSets.set(K.kept .. status.state, job.id, stamp or nextStamp())
    Retention.noteKept(status.state, rule, 1)
  end
end

-- Removes a finished job, or sets how long it stays, once no other needs it.
function Retention.apply(job)
  applyRule(job, Retention.ruleFor(job.status.state))
end

local function isSameRule(a, b)
  if type(a) ~= 'table' or type(b) ~= 'table' then return a == b end
  return a.after == b.after and a.keep == b.keep
end

-- Takes on the rules of a node that joins. A changed rule covers the jobs that are kept already, unless it is only a
-- default: a node that was started without its settings must remove nothing. `chosen` lists the states that it has set.
function Retention.adopt(rules, chosen)
  local sweeps = meta.sweeps or {}
  for state in pairs(FINAL) do
    local rule, isChosen = ruleIn(rules, state), false
    for _, each in ipairs(chosen or NOTHING) do isChosen = isChosen or each == state end
    if not isSameRule(rule, ruleIn(meta.retention, state)) then
      sweeps[state] = (isChosen or rule == false) and { after = '0', last = nextStamp() } or nil
    end
  end
  meta.retention, meta.sweeps = rules, next(sweeps) and sweeps or nil
end

-- The ids and stamps of a page of finished jobs, oldest first.
local function finishedBetween(state, after, last)
  local key, ids, stamps = K.state .. state, {}, {}
  Finished.flush()
  SortedSets.flush(key)
  local flat = call('ZRANGEBYSCORE', key, '(' .. after, last, 'WITHSCORES', 'LIMIT', 0, BUDGET)
  for at = 1, #flat, 2 do
    local bundle = Bundles.decode(flat[at]) or { stamp = tonumber(flat[at + 1]), ids = { flat[at] } }
    for n, id in ipairs(bundle.ids) do
      if id then ids[#ids + 1], stamps[#ids + 1] = id, format('%d', bundle.stamp + n - 1) end
    end
    if #ids >= BUDGET then break end
  end
  return ids, stamps
end

local function sweepPage(state, sweep)
  local ids, stamps = finishedBetween(state, sweep.after, sweep.last)
  Jobs.prefetch(ids)
  for i, id in ipairs(ids) do
    local job = loaded[id]
    if job and job.status.state == state then
      Finished.leave(job)
      SortedSets.set(K.state .. state, id, stamps[i])
      job.changed = true
      applyRule(job, ruleIn(meta.retention, state), stamps[i])
    end
  end
  sweep.after = stamps[#stamps]
  return #ids >= BUDGET
end

-- Applies each changed rule to a page of the jobs that were kept under the one before.
function Retention.sweep()
  for state, sweep in pairs(meta.sweeps) do
    if sweepPage(state, sweep) then reply.more = true else meta.sweeps[state] = nil end
  end
  if not next(meta.sweeps) then meta.sweeps = nil end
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
