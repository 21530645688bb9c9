-- The figures of rules.ts, and the bounds that keep a script short.
-- Those that go to Redis as they are, are text: it would print a number anew each time.
local MAIL_LIFE, SENDER_LIFE, HISTORY_LIFE = '3600000', '86400000', 7 * 86400000
local CLOSED_GRACE, OUTAGE, UNCONFIRMED_START = 2000, 1500, 5000
local FINAL = { completed = true, failed = true, cancelled = true }
-- Jobs that one script may touch for each kind of work that it was not handed, such as timers that fell due.
local BUDGET = 500
-- A stamp is the time in microseconds, made unique. It has 16 digits until the year 2255.
local STAMP = 16
