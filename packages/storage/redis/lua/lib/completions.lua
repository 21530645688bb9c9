-- Jobs that have simply completed. Most have no status and leave no trace, so they need not be loaded one by one.
--#include counts
--#include mail
--#include records

local Completions = {}

-- visit.completed has their ids, and visit.awaited the indexes of those that may have watchers. ARGV[visit.at] has the
-- results as lines, which are seldom needed; those of the awaited jobs follow it instead, each with its args.
local resultLines
local function endingOf(visit, index, nthAwaited)
  if nthAwaited then
    local args = ARGV[visit.at + 2 * nthAwaited]
    return { state = 'completed', result = ARGV[visit.at + 2 * nthAwaited - 1], args = args ~= '' and args or nil }
  end
  if not resultLines then
    resultLines = {}
    for line in string.gmatch(ARGV[visit.at], '([^\n]*)\n') do resultLines[#resultLines + 1] = line end
  end
  return { state = 'completed', result = resultLines[index] }
end

local function tellWatchers(id, record, ending)
  local spec, argsAt = Records.parse(record)
  local job = { id = id, spec = spec, record = record, argsAt = argsAt }
  for _, watcher in ipairs(Mail.watchersOf(job)) do Mail.notify(job, watcher, ending) end
end

-- Both lists are in order of `after`: how many of the completions the node had reported before.
local function merge(reports, completions)
  local merged, from = {}, 1
  for _, completion in ipairs(completions) do
    while reports[from] and reports[from].after <= completion.after do merged[#merged + 1], from = reports[from], from + 1 end
    merged[#merged + 1] = completion
  end
  for i = from, #reports do merged[#merged + 1] = reports[i] end
  return merged
end

-- Those that have a status, or are to be kept, take their places among the ordinary reports; all do if the node has
-- yet to join.
function Completions.apply(visit, node)
  local ids, awaited = visit.completed, visit.awaited
  local removes = node and retentionOf('completed') == true
  local statuses, running, records = {}, {}, {}
  if removes then
    for nth = 1, #awaited do records[nth] = ids[awaited[nth]] end
    statuses, running, records = Records.statusTexts(ids), getMany(K.running, ids), getMany(K.jobs, records)
  end
  local gone, n, ended, ordinary, mine, passed = {}, 0, {}, {}, visit.id .. '\t', 0
  for i = 1, #ids do
    local value, nth = running[i], awaited[passed + 1] == i and passed + 1
    passed = nth or passed
    if not removes or statuses[i] then
      ordinary[#ordinary + 1] = { id = ids[i], type = 'end', ending = endingOf(visit, i, nth), after = i - 1 }
    elseif value and (ended[value] or string.sub(value, 1, #mine) == mine) then
      n, ended[value] = n + 1, (ended[value] or 0) + 1
      gone[n] = ids[i]
      if nth and records[nth] then tellWatchers(ids[i], records[nth], endingOf(visit, i, nth)) end
    end
  end
  callMany('HDEL', K.running, gone)
  callMany('HDEL', K.jobs, gone)
  for value, total in pairs(ended) do count('running', string.match(value, '^[^\t]*\t%d+\t([^\t]*)'), -total) end
  if ordinary[1] then visit.reports = merge(visit.reports or {}, ordinary) end
end
