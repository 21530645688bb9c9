-- Notices for the distributors that await a job. Each is stored until it is acknowledged.
--#include base/shard
--#include jobs/records
--#export Mail

Mail = {}
-- The notices of this exchange, and the set of those that they are for.
local posted, recipients
onEachCall(function() posted, recipients = {}, {} end)

-- The job may be one that was never stored, with no status.
function Mail.watchersOf(job)
  local spec, watchers = job.spec, {}
  if spec.replyTo then
    local ticket = spec.ticket or job.id
    watchers[1] = { to = spec.replyTo, ticket = ticket, args = spec.wantsArgs, progress = spec.wantsProgress }
  end
  for _, watcher in ipairs(spec.watchers or NOTHING) do watchers[#watchers + 1] = watcher end
  for _, to in ipairs(job.status and job.status.unwatched or NOTHING) do
    for i = #watchers, 1, -1 do
      if watchers[i].to == to then table.remove(watchers, i) end
    end
  end
  for _, watcher in ipairs(job.status and job.status.watchers or NOTHING) do watchers[#watchers + 1] = watcher end
  return watchers
end

-- `json` is the notice, but for its stamp.
function Mail.postText(to, json)
  local stamp = nextStamp()
  local text = stamp .. json
  posted[#posted + 1], recipients[to] = text, true
  SortedSets.set(K.mail .. to, text, stamp)
end

function Mail.post(watcher, id, notice)
  notice.to, notice.ticket, notice.id = watcher.to, watcher.ticket, id
  Mail.postText(watcher.to, cjson.encode(notice))
end

-- `again` says that the job recurs, so more notices will follow.
function Mail.notify(job, watcher, ending, again)
  Mail.post(watcher, job.id, {
    state = ending.state, value = ending.result, error = ending.error, graceful = ending.graceful, again = again,
    args = watcher.args and (ending.args or Records.args(job.record, job.argsAt)) or nil,
  })
end

-- Call it before each notice of a recurring job. True if the distributor has acknowledged none for MAIL_LIFE.
function Mail.isAbandoned(to)
  local since = tonumber(call('GET', K.unacked .. to))
  if not since then call('SET', K.unacked .. to, format('%d', now), 'PX', UNACKED_LIFE) end
  meta.unacked = true
  return since ~= nil and now - since > tonumber(MAIL_LIFE)
end

-- The ranges are pairs: a first and a last stamp.
function Mail.acknowledge(to, ranges)
  for i = 1, #ranges, 2 do call('ZREMRANGEBYSCORE', K.mail .. to, ranges[i], ranges[i + 1]) end
  call('PEXPIRE', K.mail .. to, MAIL_LIFE)
  if meta.unacked then call('DEL', K.unacked .. to) end
end

-- Returns the notices of this exchange.
function Mail.flush()
  if #posted == 0 then return posted end
  local linked = {}
  for _, to in ipairs(request.linked or NOTHING) do linked[to] = true end
  for to in pairs(recipients) do
    SortedSets.flush(K.mail .. to)
    -- Only an acknowledgement puts the end off, or a recurring job would keep a dead app's mail for ever.
    call('PEXPIRE', K.mail .. to, MAIL_LIFE, 'NX')
    if not linked[to] then Shard.publish('mail', request.shard .. ' ' .. to) end
  end
  return posted
end
