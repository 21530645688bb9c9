-- What a node says of the jobs that it runs, and what becomes of them when it dies.
--#include jobs/add
--#include jobs/outcomes
--#include jobs/waits
--#export Reports

Reports = {}

local function recordFailure(status, attempt, failure)
  status.failures, status.error = (status.failures or 0) + 1, failure
  append(status, 'attempts', attempt)
  if #status.attempts > MAX_ATTEMPT_RECORDS then table.remove(status.attempts, 1) end
end

-- An attempt is over, and its node has outlived it.
local function endAttempt(status, report)
  if report.attempt then recordFailure(status, report.attempt, report.error) end
  status.crashes, status.solo, status.untried = nil, nil, nil
end

function Reports.spawn(parent, children)
  local status = parent.status
  for _, child in ipairs(children or NOTHING) do
    local id, specText, args = unpack(child)
    -- Children from format 1 have no generation, so their parent takes none while it counts them.
    if not (status.generation or status.children) then status.generation, parent.changed = nextStamp(), true end
    if not Add.job(id, specText, args, nil, '') then
      status.children, parent.changed = (status.children or 0) + 1, true
      loaded[id].status.parentGeneration = status.generation
    end
  end
end

-- Back to the front of its lane, with no attempt used.
function Reports.handBack(job)
  job.status.solo, job.status.untried = nil, nil
  States.makeReady(job, true)
  Schedules.replaceIfChanged(job)
end

-- Its node died, or lost its lease, while it ran.
function Reports.interrupt(job, mayRetry)
  local status = job.status
  if status.untried then return Reports.handBack(job) end
  status.crashes = (status.crashes or 0) + 1
  if mayRetry and not status.solo then return Reports.handBack(job) end
  local message = mayRetry
    and 'its node crashed or hung ' .. status.crashes .. ' times while running it, the last time with the job set apart'
    or 'a crash of its node interrupted it, and retryJobsAtStart is false'
  if not (job.spec.period or job.spec.cron) then return Finish.fail(job, 'JOB_CRASHED', message) end
  status.doomed = errorText('JOB_CRASHED', message)
  Reports.handBack(job)
end

function Reports.applyOne(job, report)
  local status, kind = job.status, report.type
  job.changed = true
  if kind == 'end' then
    if report.attempt then recordFailure(status, report.attempt, report.ending.error) end
    Reports.spawn(job, report.spawns)
    Limits.release(job)
    local awaitsChildren = (status.children or 0) > 0 and report.ending.state ~= 'cancelled'
    if not awaitsChildren then return Finish.conclude(job, report.ending) end
    status.pending, status.solo, status.untried = report.ending, nil, nil
    States.move(job, 'waiting')
  elseif kind == 'retry' then
    endAttempt(status, report)
    if not report.keepsTurn then status.attemptStart = nil end
    if report.keepsTurn and status.permit then status.ordered = true end
    if not status.ordered then Limits.release(job) end
    status.dueAt = now + report.delay
    if report.wait then
      Waits.setAside(job, report.wait)
    else
      States.enqueue(job, report.attempt and 'retrying' or 'scheduled')
    end
    Schedules.replaceIfChanged(job)
  elseif kind == 'pause' then
    endAttempt(status, report)
    if not status.ordered then Limits.release(job) end
    status.pauseReason, status.pausedStep, status.input, status.attemptStart = report.reason, report.step, nil, nil
    States.move(job, 'paused')
    Schedules.replaceIfChanged(job)
  elseif kind == 'release' then
    Reports.handBack(job)
  elseif kind == 'step' then
    call('HSET', K.steps .. job.id, report.label, report.record)
    status.hasSteps, status.sleptUntil = true, nil
    if report.reads then Waits.markRead(job, report.reads) end
    if report.completed and status.pausedStep == report.label then status.pausedStep, status.input = nil, nil end
    Reports.spawn(job, report.spawns)
  elseif kind == 'progress' then
    status.progress = report.value
    for _, watcher in ipairs(Mail.watchersOf(job)) do
      if watcher.progress then Mail.post(watcher, job.id, { state = 'running', value = report.value }) end
    end
  elseif kind == 'solo' then
    status.solo, status.untried = not report.trial or nil, report.trial == 'queued' or nil
  elseif kind == 'unstorable' then
    Finish.failRun(job, report.error, report.next)
  end
end

-- Each item is one report, or a series of prepared outcomes.
function Reports.apply(node, reports, texts)
  local ids = {}
  for _, report in ipairs(reports) do ids[#ids + 1] = report.id end
  Jobs.prefetch(ids)
  for _, report in ipairs(reports) do
    local job = report.id and loaded[report.id]
    if report.ids then
      Outcomes.apply(report, texts, node)
    elseif job and job.owner == node.id then
      Reports.applyOne(job, report)
    end
  end
end
