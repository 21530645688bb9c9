-- What a node says of the jobs that it runs, and what becomes of them when it dies.
--#include jobs/add
--#include jobs/outcomes
--#export Reports

Reports = {}

local function recordFailure(status, attempt, failure)
  status.failures, status.error = (status.failures or 0) + 1, failure
  append(status, 'attempts', attempt)
  if #status.attempts > MAX_ATTEMPT_RECORDS then table.remove(status.attempts, 1) end
end

-- An attempt is over and its node lived. False if a changed declaration took the job's place.
local function goesOn(job, report)
  local status = job.status
  if report.attempt then recordFailure(status, report.attempt, report.error) end
  status.crashes, status.solo = nil, nil
  if status.replacement then Finish.replace(job, status.replacement) end
  return not status.replacement
end

function Reports.spawn(parent, children)
  for _, child in ipairs(children or NOTHING) do
    local id, specText, args = unpack(child)
    local twin = Add.job(id, specText, args, nil, '')
    if not twin then parent.status.children, parent.changed = (parent.status.children or 0) + 1, true end
  end
end

-- Back to the front of its lane, with no attempt used.
function Reports.handBack(job)
  job.status.solo = nil
  if job.status.replacement then Finish.replace(job, job.status.replacement) else States.makeReady(job, true) end
end

-- Its node died, or lost its lease, while it ran.
function Reports.interrupt(job, mayRetry)
  local status = job.status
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
    status.pending, status.solo = report.ending, nil
    States.move(job, 'waiting')
  elseif kind == 'retry' and goesOn(job, report) then
    if not status.ordered then Limits.release(job) end
    status.dueAt = now + report.delay
    States.enqueue(job, report.attempt and 'retrying' or 'scheduled')
  elseif kind == 'pause' and goesOn(job, report) then
    Limits.release(job)
    status.pauseReason, status.pausedStep, status.input = report.reason, report.step, nil
    States.move(job, 'paused')
  elseif kind == 'release' then
    Reports.handBack(job)
  elseif kind == 'step' then
    call('HSET', K.steps .. job.id, report.label, report.record)
    status.hasSteps = true
    if report.completed and status.pausedStep == report.label then status.pausedStep, status.input = nil, nil end
    Reports.spawn(job, report.spawns)
  elseif kind == 'progress' then
    status.progress = report.value
    for _, watcher in ipairs(Mail.watchersOf(job)) do
      if watcher.progress then Mail.post(watcher, job.id, { state = 'running', value = report.value }) end
    end
  elseif kind == 'solo' then
    status.solo = true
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
