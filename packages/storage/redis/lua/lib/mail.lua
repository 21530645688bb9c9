-- Notices for the distributors that await a job. Each is stored until it is acknowledged.
--#include shard

local Mail = {}
local posted, recipients = {}, {}

-- The job may be one that was never stored, with no status.
function Mail.watchersOf(job)
  local spec = job.spec
  local watchers = { spec.replyTo and { to = spec.replyTo, ticket = spec.ticket or job.id, args = spec.wantsArgs, progress = spec.wantsProgress } }
  if spec.watchers then
    for _, watcher in ipairs(spec.watchers) do watchers[#watchers + 1] = watcher end
  end
  if job.status and job.status.watchers then
    for _, watcher in ipairs(job.status.watchers) do watchers[#watchers + 1] = watcher end
  end
  return watchers
end

function Mail.post(watcher, id, notice)
  notice.to, notice.ticket, notice.id = watcher.to, watcher.ticket, id
  local at = stamp()
  local text = at .. cjson.encode(notice)
  posted[#posted + 1], recipients[watcher.to] = text, true
  write(zsetWrites, K.mail .. watcher.to, text, at)
end

function Mail.notify(job, watcher, ending, again)
  local args = watcher.args and (ending.args or string.sub(job.record, job.argsAt)) or nil
  Mail.post(watcher, job.id, { state = ending.state, value = ending.result, error = ending.error, args = args, graceful = ending.graceful, again = again })
end

-- The ranges are pairs: a first and a last stamp.
function Mail.acknowledge(to, ranges)
  for i = 1, #ranges, 2 do call('ZREMRANGEBYSCORE', K.mail .. to, ranges[i], ranges[i + 1]) end
  call('PEXPIRE', K.mail .. to, MAIL_LIFE)
end

function Mail.flush()
  if #posted == 0 then return posted end
  local linked = {}
  for _, to in ipairs(request.linked or {}) do linked[to] = true end
  for to in pairs(recipients) do
    flushKey(zsetWrites, K.mail .. to)
    -- Only an acknowledgement puts the end off, or a recurring job would keep a dead app's mail for ever.
    if call('PTTL', K.mail .. to) < 0 then call('PEXPIRE', K.mail .. to, MAIL_LIFE) end
    if not linked[to] then publish('mail', request.shard .. ' ' .. to) end
  end
  return posted
end
