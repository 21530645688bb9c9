-- Adding a job field by field, and what becomes of one that has a twin: an unfinished job with its id or its key.
--#include jobs/finish
--#export Add

Add = {}

function Add.twinOf(id, spec)
  local namesake = spec.ownId and Jobs.get(id)
  if namesake and not FINAL[namesake.status.state] then return namesake end
  local holder = spec.key and Hashes.get(K.keys, spec.key)
  return holder and Jobs.get(holder) or nil
end

local function redeclare(twin, specText, spec, args)
  local declaration = spec.declared ~= twin.spec.declared and { spec = specText, args = args } or nil
  if twin.status.state == 'running' or twin.status.pending then
    twin.status.replacement, twin.changed = declaration, true
  elseif declaration then
    Schedules.replace(twin, declaration)
  end
end

local function merge(twin, id, specText, spec, args)
  for _, watcher in ipairs(Mail.watchersOf({ id = id, spec = spec })) do
    append(twin.status, 'watchers', watcher)
    twin.changed = true
  end
  if spec.declared then
    redeclare(twin, specText, spec, args)
  elseif spec.debounce then
    Jobs.setArgs(twin, args)
    local dueAt = math.min(now + spec.debounce.wait, twin.enqueuedAt + (spec.debounce.maxWait or math.huge))
    local keepsItsPlace = dueAt <= now and twin.status.state == 'ready'
    if not keepsItsPlace then
      twin.status.dueAt = dueAt
      States.enqueue(twin)
    end
  end
  return twin.id
end

local function link(job, links)
  local id, status = job.id, job.status
  if links.dependents > 0 then status.dependents = links.dependents end
  if links.feeds ~= '' then Hashes.set(K.links, 'f' .. id, links.feeds) end
  if links.needs ~= '' then
    Hashes.set(K.links, 'n' .. id, links.needs)
    status.hasNeeds = true
  end
  for index, gate in ipairs(links.gates) do Hashes.set(K.links, 'g' .. (index - 1) .. ' ' .. id, gate) end
  if #links.gates > 0 then status.gated, status.gates = true, #links.gates end
end

-- Returns the id of the twin that made it a duplicate, if any.
function Add.job(id, specText, args, links, acceptedBy)
  local spec = specs[specText]
  local twin = Add.twinOf(id, spec)
  if twin and spec.declared and not (twin.spec.period or twin.spec.cron) then
    Finish.cancel(twin, 'a schedule took its id')
  elseif twin then
    return merge(twin, id, specText, spec, args)
  end

  local finished = spec.ownId and Jobs.get(id)
  if finished then States.remove(finished) end
  local job = Jobs.create(id, specText, args, acceptedBy)
  local status = job.status
  status.dueAt = spec.runAt or now + (spec.delay or spec.debounce and spec.debounce.wait or 0)
  if spec.period or spec.cron then status.slot = status.dueAt end
  if spec.expiresIn then
    status.expiresAt = now + spec.expiresIn
    Shard.setTimer('expiry', id, status.expiresAt)
  end
  if spec.key then
    status.holdsKey = true
    Hashes.set(K.keys, spec.key, id)
  end
  if links then link(job, links) end
  if status.gated then States.move(job, 'waiting') else States.enqueue(job) end
end
