-- The text of lane ids and of the entries in lanes. codec/lane-text.ts writes the same for the jobs that it prepares.
--
-- A lane id is: route TAB priority TAB group. A route is all that decides who may run a job:
--   *"queue"                                         a shared lane, for the jobs of any name that need nothing more
--   [queue, name, node, strict, notNode, grouped]    a named lane, for the jobs of one name
--
-- An entry is: stamp "name" TAB id. It may go on with: TAB bytes TAB start TAB pushedAt, where
--   bytes     is the size of a large job, which counts against the budget of a claim
--   start     is the unique key that the job gives up as it starts, or ! if its status changes then
--   pushedAt  is when an entry was put at the front. Its own stamp is dated back, for its order.
--#include base/keys
--#export Entries, ENTRY_EXTRAS, EDITS_STATUS, quoted, routes, kinds

Entries = {}
ENTRY_EXTRAS = '^\t(%d*)\t([^\t]*)\t(%d*)'
EDITS_STATUS = '!'

quoted = cache(cjson.encode)

routes = cache(function(text)
  if sub(text, 1, 1) == '*' then
    return { shared = true, queue = cjson.decode(sub(text, 2)), quotedQueue = sub(text, 2) }
  end
  local queue, name, node, strictNode, notNode, grouped = unpack(cjson.decode(text))
  return {
    queue = queue, quotedQueue = quoted[queue], name = name, quotedName = quoted[name],
    node = node, strictNode = strictNode, notNode = notNode, grouped = grouped,
  }
end)

-- By quoted queue, then by quoted name.
kinds = cache(function(quotedQueue)
  return cache(function(quotedName) return '[' .. quotedQueue .. ',' .. quotedName .. ']' end)
end)

-- Returns the quoted name, the id, and where the rest starts if there is more. A pattern would take twice as long.
function Entries.parse(entry)
  local idAt = find(entry, '\t', STAMP, true) + 1
  local extrasAt = find(entry, '\t', idAt, true)
  return sub(entry, STAMP + 1, idAt - 2), sub(entry, idAt, (extrasAt or 0) - 1), extrasAt
end

function Entries.namedLaneOf(spec)
  if not spec.namedLane then
    local route = {
      spec.queue, spec.name, spec.node or false, spec.strictNode or false, spec.notNode or false, spec.group ~= nil,
    }
    spec.namedLane = cjson.encode(route) .. format('\t%d\t', spec.priority) .. (spec.group or '')
  end
  return spec.namedLane
end

-- The named lane that a job of this shared lane is moved to.
function Entries.namedLaneBeside(sharedLane, quotedName)
  local route = '[' .. sharedLane.route.quotedQueue .. ',' .. quotedName .. ',false,false,false,false]'
  return route .. '\t' .. sharedLane.score .. '\t'
end

-- Nil for a job that has a group or a placement.
function Entries.sharedLaneOf(spec)
  if spec.group or spec.node or spec.strictNode or spec.notNode then return nil end
  return '*' .. quoted[spec.queue] .. format('\t%d\t', spec.priority)
end

-- All of an entry but its stamp.
function Entries.tail(quotedName, id, bytes, start, pushedAt)
  if not (bytes or start or pushedAt) then return quotedName .. '\t' .. id end
  return quotedName .. '\t' .. id .. '\t' .. (bytes or '') .. '\t' .. (start or '') .. '\t' .. (pushedAt or '')
end

function Entries.stampOf(entry)
  return tonumber(sub(entry, 1, STAMP))
end

function Entries.idsOf(entries)
  local ids = {}
  for i = 1, #entries do ids[i] = select(2, Entries.parse(entries[i])) end
  return ids
end

-- Lua's own comparison follows the server's locale, and a sorted set's does not.
function Entries.isIdBefore(a, b)
  for i = 1, math.min(#a, #b) do
    local x, y = string.byte(a, i), string.byte(b, i)
    if x ~= y then return x < y end
  end
  return #a < #b
end

-- Nil unless the entry was put at the front.
function Entries.pushedAt(entry)
  local extrasAt = select(3, Entries.parse(entry))
  return extrasAt and tonumber((select(3, match(entry, ENTRY_EXTRAS, extrasAt))))
end

-- Whether the entry is a hole, left by a job that was taken out of the lane. `holes` is the job's value in K.holes.
function Entries.isHole(entry, holes)
  if not holes then return false end
  return (Entries.pushedAt(entry) or Entries.stampOf(entry)) <= tonumber(sub(holes, 1, STAMP))
end
