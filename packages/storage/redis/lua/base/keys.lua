-- The key layout, and what every script sets up for a call: the keys of its shard and the time.
--
-- Every key of a shard starts with {namespace:shard}: and so shares one Cluster slot. KEYS[1] is the shard's meta key.
-- KEYS[2] never exists: while a slot moves, Redis Cluster answers TRYAGAIN to a command with a missing key, which keeps
-- a script from starting when it could find only some of its keys.
call, find, format, match, sub = redis.call, string.find, string.format, string.match, string.sub
--#export call, find, format, match, sub, FINAL, cache, K, now, onEachCall, beginCall

FINAL = { completed = true, failed = true, cancelled = true }

-- A table that fills itself from a pure function. As a Redis Function, the code keeps such tables between calls.
function cache(compute)
  local size = 0
  local function fill(values, key)
    if size >= MAX_CACHED then
      for old in pairs(values) do values[old] = nil end
      size = 0
    end
    local value = compute(key)
    values[key], size = value, size + 1
    return value
  end
  return setmetatable({}, { __index = fill })
end

-- A kind is the JSON [queue, name]. A stamp is the time in microseconds, made unique.
local layouts = cache(function(metaKey)
  local prefix = sub(metaKey, 1, -5)
  return {
    meta = metaKey,                      -- JSON: format, shards, identity, stamp, timers, pools, paused, retention, ...
    probe = prefix .. 'probe',
    jobs = prefix .. 'jobs',             -- hash: id -> enqueuedAt TAB acceptedBy TAB spec TAB args
    args = prefix .. 'args:',            -- string for each job whose args are too large for its record
    staged = prefix .. 'staged:',        -- hash for each large flow or set of spawns that is on its way in
    status = prefix .. 'status',         -- hash: id -> JSON. A job has none until there is something to note.
    running = prefix .. 'running',       -- hash: id -> who runs it; see records.lua
    delayed = prefix .. 'delayed',       -- hash: id -> state, due time and next lane, if its status does not say
    counts = prefix .. 'counts',         -- hash: state TAB kind -> count
    state = prefix .. 'state:',          -- zset for each other state: id or bundle -> due time, or stamp
    lane = prefix .. 'ready:',           -- list for each lane: its entries; see entries.lua
    turns = prefix .. 'turns',           -- hash: lane -> its turn
    laneIds = prefix .. 'ready-lanes',   -- zset: lane -> 0, to page through them
    laneAges = prefix .. 'ready-ages',   -- zset: lane -> no later than the stamp of its first job
    holes = prefix .. 'holes',           -- hash: id -> a stamp, then how many of its entries up to then are dead
    index = prefix .. 'index:',          -- zsets for each pool and named node: turn and lane -> priority
    pool = prefix .. 'pool:',            -- hash for each pool: job name -> limits, and '' -> queues and priorities
    keys = prefix .. 'keys',             -- hash: unique or debounce key -> id
    links = prefix .. 'links',           -- hash: n<id> -> needs, f<id> -> gates that it feeds, g<index> <id> -> gate
    steps = prefix .. 'steps:',          -- hash for each job: label -> JSON of a step or a message
    label = prefix .. 'label:',          -- zset for each tag, flow and parent: id -> 0, to page through them
    todo = prefix .. 'todo',             -- list: what is left to do about jobs that ended
    unheard = prefix .. 'unheard:',      -- list for each job name: failures that no node has heard of; see failures.lua
    unheardNames = prefix .. 'unheard',  -- zset: those names -> when the last such failure was
    kept = prefix .. 'kept:',            -- zset for each final state: jobs that are kept up to a count
    controls = prefix .. 'controls',     -- hash: kind, name and group -> a pause, a throttle or an override, as JSON
    permits = prefix .. 'permits',       -- hash: limit -> jobs that count against it
    blocked = prefix .. 'blocked:',      -- set for each concurrency limit of a group: the lanes parked on it
    rate = prefix .. 'rate:',            -- zset for each rate limit: start -> time
    node = prefix .. 'node:',            -- JSON for each node: its lease and its pool
    profiles = prefix .. 'profiles',     -- hash: node id -> JSON
    borrowed = prefix .. 'borrowed:',    -- hash for each node: limit -> permits that it uses in other shards
    mail = prefix .. 'mail:',            -- zset for each distributor: stamp and notice -> stamp
    unacked = prefix .. 'unacked:',      -- for each distributor: since when it has ignored a recurring job's notices
    voided = prefix .. 'voided:',        -- for each connection: the last sequence number that it gave up on
    sender = prefix .. 'sender:',        -- for each connection: its last sequence number and reply
    pushed = prefix .. 'pushed:',        -- for each link: its last batch number; with :<number>, that batch's receipt
    history = prefix .. 'history:',      -- hash for each resolution and time: job name -> tally
    timers = {                           -- zsets: member -> when it is due
      expiry = prefix .. 'expiry',       --   jobs that fail if they have not started
      retrying = prefix .. 'state:retrying',
      scheduled = prefix .. 'state:scheduled',
      waiting = prefix .. 'wait-ends',   --   jobs that wait for a message no longer than this
      controls = prefix .. 'control-ends', -- controls to remove
      loans = prefix .. 'loan-ends',     --   permits of handlers that go on after their node has handed the job back
      purge = prefix .. 'purge',         --   finished jobs to remove
      parked = prefix .. 'parked',       --   lanes to look at again
    },
    prefix = prefix,
  }
end)

K, now = nil, nil
local resets = {}

-- A module keeps the state of one call in its locals, and registers here the function that clears them.
function onEachCall(reset)
  resets[#resets + 1] = reset
end

function beginCall(KEYS)
  K = layouts[KEYS[1]]
  local clock = call('TIME')
  now = clock[1] * 1000 + math.floor(clock[2] / 1000)
  for i = 1, #resets do resets[i]() end
end
