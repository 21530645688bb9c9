-- Storing batches of new jobs. The caller (codec/batches.ts) sends a batch in columns:
--   ids       and in ARGV, after `at`, each job's spec TAB args
--   places    for each job, the number of its pair in request.places. A pair is an index in request.lanes and one in
--             request.names. 0 means that Add.job must store the job field by field. Any other job is stored as the
--             text that it came in, unless it has a twin.
--   options   for each job, 0 or what else that takes: { ownId, key, keyUntilEnd, delay, runAt, tags, bytes }
--#include jobs/add
--#export Batches

Batches = {}

local function splitJob(text)
  local tab = find(text, '\t', 1, true)
  return sub(text, 1, tab - 1), sub(text, tab + 1)
end

-- Why a flow is refused, one of whose jobs has a twin.
function Batches.clash(spec, twinId)
  local message = 'the flow was not stored: its job ' .. spec.name .. ' duplicates the unfinished job ' .. twinId
  return errorText('DUPLICATE_JOB', message)
end

local function clashInFlow(batch, texts)
  local keys = {}
  for i, id in ipairs(batch.ids) do
    local spec = specs[match(texts[batch.at + i], '^[^\t]*')]
    local twin = Add.twinOf(id, spec)
    local twinId = twin and twin.id or spec.key and keys[spec.key]
    if twinId then return Batches.clash(spec, twinId) end
    if spec.key then keys[spec.key] = id end
  end
end

-- Loads the jobs that have one of the batch's own ids or keys. Returns the set of those keys that are held.
local function loadTwins(allOptions, ids)
  local ownIds, keys, twins, held = {}, {}, {}, {}
  for i = 1, #allOptions do
    local options = allOptions[i]
    if options ~= 0 then
      if options.ownId then ownIds[#ownIds + 1] = ids[i] end
      keys[#keys + 1] = options.key
    end
  end
  for i, record in ipairs(Hashes.getMany(K.jobs, ownIds)) do
    if record then twins[#twins + 1] = ownIds[i] end
  end
  for i, holder in ipairs(Hashes.getMany(K.keys, keys)) do
    if holder then twins[#twins + 1], held[keys[i]] = holder, true end
  end
  Jobs.prefetch(twins)
  return held
end

-- Returns the tail of the job's lane entry, or nil if the job is not due yet and has been scheduled.
local function applyOptions(id, place, options)
  if options.key then Hashes.set(K.keys, options.key, id) end
  if options.tags then Jobs.label(id, options, true) end
  local tail = Entries.tail(place.name, id, options.bytes, not options.keyUntilEnd and options.key)
  local dueAt = options.runAt or now + (options.delay or 0)
  if dueAt <= now then return tail end
  States.delayAsText(id, place.kind, tail, place.lane.id, dueAt, 'scheduled')
end

local function store(batch, texts, acceptedBy)
  local refused = batch.flow and clashInFlow(batch, texts)
  if refused then return { refused = refused } end
  local ids, allOptions, places, at = batch.ids, batch.options or NOTHING, request.places, batch.at
  local heldKeys, takenIds = loadTwins(allOptions, ids), {}
  local head, records, count, receipt, totals = Records.head(acceptedBy), newList(), 0, {}, {}
  local placeOf, newKeys = batch.places, Hashes.pending(K.keys)

  for i = 1, #ids do
    local id, place, options = ids[i], places[placeOf[i]], allOptions[i] ~= 0 and allOptions[i]
    if options then
      local mayHaveNamesake = options.ownId and (takenIds[id] or loaded[id] ~= nil)
      if mayHaveNamesake or options.key and (heldKeys[options.key] or newKeys[options.key]) then place = nil end
      takenIds[id] = options.ownId
    end
    if place then
      records[count + 1], records[count + 2], count = id, head .. texts[at + i], count + 2
      local tail = options and applyOptions(id, place, options)
      if tail or not options then
        lastStamp = lastStamp + 1
        local entry = tail and format('%d%s', lastStamp, tail) or format('%d%s\t%s', lastStamp, place.name, id)
        Lanes.push(place.lane, entry)
        totals[place] = (totals[place] or 0) + 1
      end
    else
      -- Its twin may be among the jobs above.
      callMany('HSET', K.jobs, records)
      records, count = {}, 0
      local specText, args = splitJob(texts[at + i])
      local twin = Add.job(id, specText, args, batch.links and batch.links[i], acceptedBy)
      if twin then append(receipt, 'duplicates', { i - 1, twin }) end
    end
  end
  callMany('HSET', K.jobs, records)
  for place, jobs in pairs(totals) do Counts.add('ready', place.kind, jobs) end
  return receipt
end

-- An app that gets no receipt sends the batch again by another path, so the same one can come from two senders.
-- Its token tells. Returns the receipt that it had, if so.
function Batches.knownReceipt(token)
  local key = token and K.pushed .. token.sender
  if not token or token.number > (tonumber(call('GET', key)) or -1) then return nil end
  return cjson.decode(call('GET', key .. ':' .. token.number) or '{}')
end

function Batches.noteReceipt(token, receipt)
  if not token then return end
  local key = K.pushed .. token.sender
  call('SET', key, format('%d', token.number), 'PX', SENDER_LIFE)
  -- Once the receipt has expired, a repeat is answered as stored. That would hide a refusal, so those last longer.
  local life = receipt.refused and SENDER_LIFE or '60000'
  if next(receipt) then call('SET', key .. ':' .. token.number, cjson.encode(receipt), 'PX', life) end
end

-- Returns their receipts. With a `refusal`, no job is stored.
function Batches.add(batches, texts, node, refusal)
  local places, laneIds, receipts = {}, request.lanes, {}
  Lanes.prefetch(laneIds)
  for i = 1, #request.places, 2 do
    local lane, name = Lanes.get(laneIds[request.places[i]]), request.names[request.places[i + 1]]
    places[#places + 1] = { lane = lane, name = name, kind = kinds[lane.route.quotedQueue][name] }
  end
  request.places = places
  for i, batch in ipairs(batches) do
    receipts[i] = Batches.knownReceipt(batch.token)
    if not receipts[i] then
      local refused = batch.refused or refusal
      receipts[i] = refused and { refused = refused } or store(batch, texts, node and quoted[node.name] or '')
      Batches.noteReceipt(batch.token, receipts[i])
    end
  end
  return receipts
end
