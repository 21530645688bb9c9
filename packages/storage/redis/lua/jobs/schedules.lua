-- Recurring jobs: from one run to the next, and from one declaration to the next.
--#include jobs/mail
--#include jobs/states
--#export Schedules

Schedules = {}

local function hasSameTiming(a, b)
  if a.cron or b.cron then return a.cron == b.cron and a.tz == b.tz end
  return a.period == b.period and a.delay == b.delay and a.runAt == b.runAt
end

-- Adds to `new` what a schedule keeps from run to run, and through any new declaration.
local function withLastingFields(old, new)
  new.watchers, new.schedulePaused, new.hasSteps = old.watchers, old.schedulePaused, old.hasSteps
  new.messages, new.unread, new.unreadBytes = old.messages, old.unread, old.unreadBytes
  return new
end

-- Swaps a schedule for its changed declaration. If its times are the same, so is the run that is due or under way.
-- `isOver` says that the old one has no next run.
function Schedules.replace(old, declaration, isOver)
  local spec, status = specs[declaration.spec], old.status
  local goesOn = not isOver and hasSameTiming(old.spec, spec)
  if not goesOn then States.clearSteps(old) end
  -- What steps it has left must outlast the removal.
  local state, hasSteps = status.state, status.hasSteps
  status.hasSteps = nil
  -- A run that is under way keeps its group's turn.
  local permit = goesOn and spec.name == old.spec.name and spec.group == old.spec.group and status.permit or nil
  if permit then status.permit = nil end
  States.remove(old)
  status.hasSteps = hasSteps
  local job = Jobs.create(old.id, declaration.spec, declaration.args, '')
  if not goesOn then
    local dueAt = spec.runAt or now + (spec.delay or 0)
    job.status = withLastingFields(status, { dueAt = dueAt, slot = dueAt })
    return States.awaitNextRun(job)
  end

  job.status, status.permit = status, permit
  status.state, status.replacement, status.unwatched = nil, nil, nil
  -- The runAt of a cron job is its first slot, which moves with the declaration's start.
  local isBetweenRuns = state == 'scheduled' and status.dueAt == status.slot and status.dueAt > now
  if isBetweenRuns and spec.cron and (spec.runAt or 0) > now then status.dueAt, status.slot = spec.runAt, spec.runAt end
  if state == 'ready' then return States.makeReady(job, true) end
  if state == 'paused' then return States.move(job, state) end
  if state == 'waiting' then return States.awaitMessage(job) end
  States.enqueue(job, state)
end

-- Call it once a job has left its node.
function Schedules.replaceIfChanged(job)
  if job.status.replacement then Schedules.replace(job, job.status.replacement) end
end

-- Tells the watchers how the run ended, and drops those that want no more or have stopped listening.
local function notifyWatchers(job, ending)
  local status, added = job.status, {}
  for _, watcher in ipairs(status.watchers or NOTHING) do added[watcher] = true end
  local watchers = Mail.watchersOf(job)
  status.watchers = nil
  for _, watcher in ipairs(watchers) do
    if watcher.once or not Mail.isAbandoned(watcher.to) then
      Mail.notify(job, watcher, ending, true)
      if added[watcher] and not watcher.once then append(status, 'watchers', watcher) end
    elseif not added[watcher] then
      append(status, 'unwatched', watcher.to)
    end
  end
end

function Schedules.endRun(job, ending)
  local old = job.status
  notifyWatchers(job, ending)
  -- A period has no fixed slots, so a declaration that came during the run gets its first run at once.
  local startsAfresh = not ending.next or (old.replacement and job.spec.period)
  if startsAfresh then return Schedules.replace(job, old.replacement, true) end
  if ending.state == 'completed' and ending.args then Jobs.setArgs(job, ending.args) end
  States.clearSteps(job)
  job.status = withLastingFields(old, {
    state = old.state, unwatched = old.unwatched, holdsKey = old.holdsKey,
    replacement = old.replacement, node = old.node, startedAt = old.startedAt, attempts = old.attempts,
    error = ending.error, finishedAt = now, slot = ending.next, dueAt = ending.next,
  })
  States.awaitNextRun(job)
  Schedules.replaceIfChanged(job)
end
