-- Storing a flow or a set of spawns that is too large for one script, and yet all or nothing.
--
-- The caller (staging.ts) first writes the jobs to a hash of their own, in pages. From the script that begins the
-- intake until the one that ends it, every exchange on the shard does one page and is sent back unapplied. So nothing
-- can come between two pages, and any caller finishes the work of one that dies.
--
-- The hash has the pages by number, each the JSON of a list of { id, spec, args, links }. It also has `report`, for
-- spawns: the report that they came with. Once the intake has ended, it has only `receipt`.
-- meta.intake is the intake under way: { name, pages, next, checking, token, acceptedBy, parent }.
--#include jobs/batches
--#include jobs/reports
--#export Intake

Intake = {}

local function conclude(name, receipt)
  meta.intake = nil
  call('UNLINK', K.staged .. name)
  call('HSET', K.staged .. name, 'receipt', cjson.encode(receipt))
  call('PEXPIRE', K.staged .. name, SENDER_LIFE)
end

local function concludeFlow(intake, receipt)
  Batches.noteReceipt(intake.token, receipt)
  conclude(intake.name, receipt)
end

-- False if some of its pages have gone.
local function begin(intake, node, refusal)
  local key = K.staged .. intake.name
  if call('HLEN', key) ~= intake.pages + (intake.parent and 1 or 0) then return false end
  local parent, known = intake.parent and Jobs.get(intake.parent), Batches.knownReceipt(intake.token)
  if known then
    conclude(intake.name, known)
  elseif intake.parent and not (parent and node and parent.owner == node.id) then
    conclude(intake.name, {})
  elseif refusal and not intake.parent then
    concludeFlow(intake, { refused = refusal })
  else
    call('PERSIST', key)
    intake.next, intake.acceptedBy = 1, node and not intake.parent and quoted[node.name] or ''
    meta.intake = intake
  end
  return true
end

local function checkPage(intake, jobs)
  for _, job in ipairs(jobs) do
    local spec = specs[job[2]]
    local twin = Add.twinOf(job[1], spec)
    if twin then return concludeFlow(intake, { refused = Batches.clash(spec, twin.id) }) end
  end
  if intake.next > intake.pages then intake.next, intake.checking = 1, nil end
end

local function storePage(intake, jobs)
  local isLast = intake.next > intake.pages
  if not intake.parent then
    for _, job in ipairs(jobs) do Add.job(job[1], job[2], job[3], job[4], intake.acceptedBy) end
    return isLast and concludeFlow(intake, {})
  end
  local parent = Jobs.get(intake.parent)
  if parent then Reports.spawn(parent, jobs) end
  if not isLast then return end
  local report = call('HGET', K.staged .. intake.name, 'report')
  if parent and report then Reports.applyOne(parent, cjson.decode(report)) end
  conclude(intake.name, {})
end

-- The receipt of the request's own intake, once that has ended.
function Intake.receipt()
  local text = call('HGET', K.staged .. request.intake.name, 'receipt')
  return text and cjson.decode(text)
end

function Intake.forgetReceipt()
  call('UNLINK', K.staged .. request.intake.name)
end

-- Does a page of the intake under way, or else begins that of the request. False if that must be staged again.
function Intake.step(node, refusal)
  local intake = meta.intake
  if not intake then return begin(request.intake, node, refusal) end
  local jobs = cjson.decode(call('HGET', K.staged .. intake.name, intake.next) or '[]')
  intake.next = intake.next + 1
  if intake.checking then checkPage(intake, jobs) else storePage(intake, jobs) end
  return true
end
