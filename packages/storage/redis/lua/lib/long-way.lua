-- All of an exchange that the shortcut has left. It runs where exchange.lua includes it, and may set `node`.
--#include batches
--#include claim
--#include commands
--#include leases
--#include loans
--#include relatives
--#include timers

if visit then
  for _, tally in ipairs(visit.tallies or {}) do History.add(tally[1], tally[2]) end
  if visit.join then node = Leases.join(visit.join) and arrive() end
end
if node then
  if node.starts and not request.granted then
    Limits.confirm(node.starts)
    node.starts = nil
  end
  if visit.holding then Leases.reconcile(node, visit.holding) end
  if visit.reports then Reports.apply(node, visit.reports) end
  if visit.patrol then Leases.patrol(node) end
end

local mayClaim = Timers.fire()
for _, batch in ipairs(request.batches or {}) do Batches.add(batch, node, refusal) end
if request.commands then reply.answers = Commands.apply(request.commands) end
if request.loan then Loans.apply(request.loan) end
if todo[1] or meta.todo then Relatives.followUp() end

if node then
  if mayClaim then Claim.run(node) end
  reply.revoked, node.revoked = node.revoked, nil
  if node.starts then reply.more = true end
  if visit.leave then Leases.leave(node) end
  if todo[1] then Relatives.followUp() end
end

Finish.trimKept()
Lanes.flush()
Jobs.flush()
History.flush()
flushAll(hashWrites)
flushAll(zsetWrites)
flushAll(setWrites)
Timers.findNext()
wake = wake or Lanes.anyOpened()
