-- The figures of rules.ts, and the bounds that keep a script short.
-- Those that go to Redis as they are, are text: it would print a number anew each time.
local MAIL_LIFE, SENDER_LIFE, HISTORY_LIFE = '3600000', '86400000', 7 * 86400000
local CLOSED_GRACE, OUTAGE, UNCONFIRMED_START = 2000, 1500, 5000
local FINAL = { completed = true, failed = true, cancelled = true }
-- Jobs that one script may touch for each kind of work that it was not handed, such as timers that fell due.
local BUDGET = 500
-- A stamp is the time in microseconds, made unique. It has 16 digits until the year 2255.
local STAMP = 16

-- After a spell in which no node patrolled or renewed, Redis was away or all nodes were, so every lease starts afresh.
local function noteHeard(meta, node, now)
  if now - (meta.heardAt or 0) > math.min(OUTAGE, 0.75 * node.lease) then meta.leasesFrom = now end
  meta.heardAt = now
end
