-- Failures that storage decides on, such as an expiry. No node was running the job, so each waits here until a node
-- that defines the job takes it, and runs its hook, its event and its metric.
--
-- meta.unheard changes with each such failure, and is absent while none waits. A node's record has the value that it
-- has dealt with, so that the failures of other names cost it nothing.
--#include jobs/jobs
--#include queue/pools
--#export Failures

Failures = {}
-- By quoted job name: the failures of this exchange, as JSON.
local noted
onEachCall(function() noted = nil end)

function Failures.note(job, failure)
  local status = job.status
  noted = noted or {}
  append(noted, quoted[job.spec.name], cjson.encode({
    id = job.id, record = job.record, error = failure, failures = status.failures,
  }))
  -- Large args have a key of their own, which must outlast the job until a node has read it.
  status.argsLinger = Records.argsKey(job.record, job.argsAt) and true or nil
end

function Failures.flush()
  if not noted then return end
  for name, failures in pairs(noted) do
    local key = K.unheard .. name
    callMany('RPUSH', key, failures)
    call('LTRIM', key, -MAX_UNHEARD, -1)
    call('PEXPIRE', key, UNHEARD_LIFE)
    call('ZADD', K.unheardNames, now, name)
  end
  call('PEXPIRE', K.unheardNames, UNHEARD_LIFE)
  noted, meta.unheard, wakeOthers = nil, nextStamp(), true
end

-- Moves a page of the failures of the node's jobs to the reply.
function Failures.deliver(node)
  Failures.flush()
  if node.heard == meta.unheard or not meta.unheard then return end
  call('ZREMRANGEBYSCORE', K.unheardNames, '-inf', now - UNHEARD_LIFE)
  local defined, jobsLeft, bytesLeft = Pools.definition(node.pool).limits, BUDGET, PAGE_BYTES / 4
  for _, name in ipairs(call('ZRANGE', K.unheardNames, 0, -1)) do
    while defined[name] do
      if jobsLeft == 0 or bytesLeft <= 0 then
        reply.more = true
        return
      end
      local text = call('LPOP', K.unheard .. name)
      if not text then
        call('ZREM', K.unheardNames, name)
        break
      end
      append(reply, 'unheard', text)
      jobsLeft, bytesLeft = jobsLeft - 1, bytesLeft - #text
    end
  end
  node.heard = meta.unheard
  if call('EXISTS', K.unheardNames) == 0 then meta.unheard = nil end
end
