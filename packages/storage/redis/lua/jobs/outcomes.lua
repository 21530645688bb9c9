-- Outcomes that the node has prepared (codec/outcomes.ts). It ran the job, so it sends the next status and the notice
-- ready made, and they are written without the job being read. They come in series of one type, in columns:
--   remove   ids, kinds, and `withStatus`: those of the ids that have a status
--   keep     ids, kinds, each status's JSON from startedAt on, and one final state with its retention rule. The
--            series is indexed as one bundle.
--   retry    ids, kinds, statuses, and `retries`: { state, delay, the tail of its entry, lane }
-- A kind is a place in request.kinds. `notices` are pairs of a distributor and a notice. A status or a notice is its
-- text, or if that is long, its place in ARGV.
--#include jobs/mail
--#include jobs/retention
--#export Outcomes

Outcomes = {}

-- A prepared outcome holds only if the job is as the node claimed it, which its value in K.running shows. Returns the
-- ids of the others, if any: the node then sends the exchange again, with plain reports for those.
function Outcomes.findChanged(nodeId, reports)
  local unchangedPrefix, lastMatch, changed = '=' .. nodeId .. '\t', nil, {}
  for _, report in ipairs(reports) do
    local running = Hashes.getMany(K.running, report.ids or NOTHING)
    for i = 1, #running do
      local value = running[i]
      if value == lastMatch or (value and find(value, unchangedPrefix, 1, true) == 1) then
        lastMatch = value
      else
        changed[#changed + 1] = report.ids[i]
      end
    end
  end
  return changed[1] and changed
end

local function removeJobs(series)
  callMany('HDEL', K.jobs, series.ids)
  callMany('HDEL', K.status, series.withStatus or NOTHING)
end

local function keepJobs(series, texts, node)
  local ids, rule = series.ids, series.rule or NOTHING
  local bundle = { state = series.state, ids = ids, kinds = newList(), counted = rule.keep and true }
  bundle.purgeAt = rule.after and now + rule.after
  local opening = format('{"state":"%s","finishedAt":%d,"bundle":"%d",', series.state, now, Finished.addBundle(bundle))
    .. '"node":' .. quoted[node.name] .. ',"kind":'
  local statuses = newList()
  for i = 1, #ids do
    local kind, rest = request.kinds[series.kinds[i]], series.statuses[i]
    statuses[2 * i - 1], statuses[2 * i] = ids[i], opening .. quoted[kind] .. (texts[rest] or rest)
    bundle.kinds[i] = kind
  end
  Hashes.write('HSET', K.status, statuses)
  if rule.keep then Retention.noteKept(series.state, rule, #ids) end
end

local function retryJobs(series, texts)
  local statuses = Hashes.pending(K.status)
  for i, id in ipairs(series.ids) do
    local kind = request.kinds[series.kinds[i]]
    local waitingState, delay, tail, laneId = unpack(series.retries[i])
    statuses[id] = texts[series.statuses[i]] or series.statuses[i]
    if delay > 0 then
      States.delayAsText(id, kind, tail, laneId, now + delay, waitingState)
    else
      States.readyAsText(kind, tail, laneId)
    end
  end
end

local WRITERS = { remove = removeJobs, keep = keepJobs, retry = retryJobs }

function Outcomes.apply(series, texts, node)
  local notices = series.notices or NOTHING
  for i = 1, #notices, 2 do Mail.postText(notices[i], texts[notices[i + 1]] or notices[i + 1]) end
  callMany('HDEL', K.running, series.ids)
  WRITERS[series.type](series, texts, node)
  local totals = newList()
  for _, index in ipairs(series.kinds) do totals[index] = (totals[index] or 0) + 1 end
  for index, jobs in pairs(totals) do
    Counts.add('running', request.kinds[index], -jobs)
    if series.state then Counts.add(series.state, request.kinds[index], jobs) end
  end
end
