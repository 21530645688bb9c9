-- The key layout. Every key of a shard starts with {namespace:shard}: and so shares one Cluster slot.
--
-- KEYS[1] is the shard's meta key. KEYS[2] never exists: while a slot moves, Redis Cluster answers TRYAGAIN to a
-- command with a missing key, which keeps a script from starting when it could find only some of its keys.
local call, format = redis.call, string.format
local prefix = string.sub(KEYS[1], 1, -5)

local K = {
  meta = KEYS[1],                    -- JSON: format, shards, identity, stamp, nextAt, paused, retention, ...
  probe = KEYS[2],
  jobs = prefix .. 'jobs',           -- hash: id -> enqueuedAt TAB acceptedBy TAB spec TAB args
  status = prefix .. 'status',       -- hash: id -> JSON. A plain job has none while it is ready or running.
  running = prefix .. 'running',     -- hash: id -> node id TAB startedAt TAB kind TAB node name
  counts = prefix .. 'counts',       -- hash: state TAB kind -> count, where a kind is the JSON [queue, name]
  state = prefix .. 'state:',        -- zset for each other state: id -> due time, or stamp
  routes = prefix .. 'routes',       -- hash: route -> its one open lane, or nothing if it has several
  route = prefix .. 'route:',        -- zset for each with several: turn TAB priority TAB group -> priority
  lane = prefix .. 'lane:',          -- list for each route TAB priority TAB group: stamp and id
  lanes = prefix .. 'lanes',         -- hash: lane -> size, holes, turn, open
  laneNames = prefix .. 'lane-names', -- zset: lane -> 0, to page through them
  laneAges = prefix .. 'lane-ages',  -- zset: lane -> the stamp of its first job
  keys = prefix .. 'keys',           -- hash: unique or debounce key -> id
  links = prefix .. 'links',         -- hash: n<id> -> its needs, f<id> -> the gates it feeds, g<index> <id> -> a gate
  steps = prefix .. 'steps:',        -- hash for each job: label -> JSON
  label = prefix .. 'label:',        -- zset for each tag, flow and parent: id -> 0, to page through them
  todo = prefix .. 'todo',           -- list: what is left to do about jobs that ended
  expiry = prefix .. 'expiry',       -- zset: id -> when it fails if it has not started
  purge = prefix .. 'purge',         -- zset: id -> when a finished job is removed
  kept = prefix .. 'kept:',          -- zset for each final state: jobs that are kept up to a count
  permits = prefix .. 'permits',     -- hash: limit -> jobs that count against it
  blocked = prefix .. 'blocked:',    -- set for each concurrency limit: the lanes parked on it
  rate = prefix .. 'rate:',          -- zset for each rate limit: start -> time
  parked = prefix .. 'parked',       -- zset: lane -> when its rate limit has room
  nodes = prefix .. 'nodes',         -- hash: node id -> JSON: its lease and what a claim needs
  profiles = prefix .. 'profiles',   -- hash: node id -> JSON
  defines = prefix .. 'defines:',    -- hash for each node: job name -> limits
  borrowed = prefix .. 'borrowed:',  -- hash for each node: limit -> permits that it uses in other shards
  mail = prefix .. 'mail:',          -- zset for each distributor: stamp and notice -> stamp
  sender = prefix .. 'sender:',      -- for each connection: its last sequence number and reply
  pushed = prefix .. 'pushed:',      -- for each link: its last batch number; with :<number>, that batch's receipt
  history = prefix .. 'history:',    -- hash for each resolution and time: job name -> tally
}

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
