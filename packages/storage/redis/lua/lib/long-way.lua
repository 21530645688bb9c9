-- All of an exchange that the shortcut has left. It runs where exchange.lua includes it, and may set `node`.
--#include batches
--#include claim

if visit then
  for _, tally in ipairs(visit.tallies or {}) do rare().History.add(tally[1], tally[2]) end
  if visit.join then node = rare().Leases.join(visit.join) and arrive() end
end
if node then
  if node.starts and not request.granted then
    Limits.confirm(node.starts)
    node.starts = nil
  end
  if visit.holding then rare().Leases.reconcile(node, visit.holding) end
  if visit.reports then rare().Reports.apply(node, visit.reports) end
  if visit.patrol then rare().Leases.patrol(node) end
end

local mayClaim = not timersAreDue() or rare().Timers.fire()
for _, batch in ipairs(request.batches or {}) do Batches.add(batch, node, refusal) end
if request.commands then reply.answers = rare().Commands.apply(request.commands) end
if request.loan then rare().Loans.apply(request.loan) end
if todo[1] or meta.todo then rare().Relatives.followUp() end

if node then
  if mayClaim then Claim.run(node) end
  reply.revoked, node.revoked = node.revoked, nil
  if node.starts then reply.more = true end
  if visit.leave then rare().Leases.leave(node) end
  if todo[1] then rare().Relatives.followUp() end
end

if Rare then Rare.Finish.trimKept() end
Lanes.flush()
Jobs.flush()
if Rare then Rare.History.flush() end
flushAll(hashWrites)
flushAll(zsetWrites)
flushAll(setWrites)
if Rare then Rare.Timers.findNext() end
wake = wake or Lanes.anyOpened()
