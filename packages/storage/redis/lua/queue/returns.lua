-- Jobs that come back from a node, by a release or a crash. They return to the front of their lane, oldest first among
-- all that have come back. They are gathered, and merged into each lane once: before a claim, and before the save.
--
-- K.running has a job's age to the millisecond. Within one, generated ids are in the order of their enqueues.
--#include queue/lanes
--#export Returns

Returns = {}
-- How many jobs that came back earlier one merge may read. Any beyond those count as younger.
local MAX_MERGED = 5000
-- By lane: its turn, and the jobs that have come back to it.
local gathered
onEachCall(function() gathered = nil end)

-- `tail` must carry the entry's pushedAt.
function Returns.add(lane, job, tail, readyAt)
  gathered = gathered or {}
  if not gathered[lane] then
    Lanes.refresh(lane)
    gathered[lane] = { turn = lane.turn or readyAt * 1000, jobs = {} }
  end
  local jobs = gathered[lane].jobs
  jobs[#jobs + 1] = { readyAt = readyAt, id = job.spec.ownId and '' or job.id, tail = tail, arrival = #jobs }
end

-- Where age and id do not say, the one that came back later goes first, since a node hands back its latest first.
local function isOlder(a, b)
  if a.readyAt ~= b.readyAt then return a.readyAt < b.readyAt end
  if a.id ~= b.id then return Entries.isIdBefore(a.id, b.id) end
  return a.arrival > b.arrival
end

-- The jobs at the front of a list that came back earlier, up to the age `lastReadyAt`, and the stamp that follows them.
local function readFront(key, lastReadyAt)
  local front = {}
  repeat
    local page = call('LRANGE', key, #front, 2 * #front + 1)
    for _, entry in ipairs(page) do
      local stamp, _, id = Entries.stampOf(entry), Entries.parse(entry)
      local readyAt = math.floor(stamp / 1000)
      if not Entries.pushedAt(entry) or readyAt > lastReadyAt or #front == MAX_MERGED then return front, stamp end
      front[#front + 1] = { readyAt = readyAt, id = id, tail = sub(entry, STAMP + 1), arrival = -1 }
    end
  until #page == 0
  return front, lastStamp + 1
end

local function mergeInto(lane, jobs, turn)
  table.sort(jobs, isOlder)
  Lanes.refresh(lane)
  local key = Lanes.rewind(lane)
  local front, nextStampInList = readFront(key, jobs[#jobs].readyAt)
  local merged, fromFront, fromJobs, stamp = {}, 1, 1, 0
  for i = 1, #front + #jobs do
    if not jobs[fromJobs] or (front[fromFront] and isOlder(front[fromFront], jobs[fromJobs])) then
      merged[i], fromFront = front[fromFront], fromFront + 1
    else
      merged[i], fromJobs = jobs[fromJobs], fromJobs + 1
    end
    stamp = math.max(stamp + 1, merged[i].readyAt * 1000)
    merged[i].stamp = stamp
  end
  -- Stamps rise along a list, which a scan relies on.
  local lastFirst = {}
  stamp = nextStampInList
  for i = #merged, 1, -1 do
    stamp = math.min(stamp - 1, merged[i].stamp)
    lastFirst[#lastFirst + 1] = format('%d', stamp) .. merged[i].tail
  end
  if front[1] then call('LTRIM', key, #front, '-1') end
  callMany('LPUSH', key, lastFirst)
  lane.turn = lane.route.grouped and turn or stamp
end

function Returns.merge()
  if not gathered then return end
  for lane, returned in pairs(gathered) do mergeInto(lane, returned.jobs, returned.turn) end
  gathered = nil
end
