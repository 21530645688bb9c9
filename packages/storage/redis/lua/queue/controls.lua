-- Pauses, throttles and overrides of limits, as a claim sees them. ../../../controls.ts has the same rules.
--
-- meta.controls is set while there are any, so a claim in a shard with none reads nothing.
--#include queue/pools
--#export Controls

Controls = {}

function Controls.fieldOf(kind, name, group)
  return cjson.encode({ kind, name or false, group or false })
end

-- Nil if the text is absent, or the control's time is over.
function Controls.inForce(text)
  local control = text and cjson.decode(text)
  return control and (control['until'] or math.huge) > now and control or nil
end

-- Returns the limits that a job goes by, or NO_LIMITS, and until when a pause or a throttle holds it back, if one does.
-- `defined` are the limits of its definition.
function Controls.on(name, group, defined)
  local fieldOf, throttleName = Controls.fieldOf, defined.rate and defined.rate.name or name
  local fields = { fieldOf('limits', name), fieldOf('pause', name), fieldOf('throttle', throttleName, group) }
  if group then
    fields[4], fields[5] = fieldOf('limits', name, group), fieldOf('pause', name, group)
    fields[6] = fieldOf('pause', nil, group)
  end
  local limits, heldUntil = defined, nil
  for _, text in ipairs(Hashes.getMany(K.controls, fields)) do
    local control = Controls.inForce(text)
    if control and control.limits then
      local override = control.limits
      limits = { concurrency = override.concurrency or limits.concurrency, rate = override.rate or limits.rate }
    elseif control then
      heldUntil = math.max(heldUntil or 0, control['until'] or math.huge)
    end
  end
  return limits, heldUntil
end

-- Stands in for a pool's table of limits by quoted name. It gives NO_LIMITS only if no control touches the job.
function Controls.over(definedLimits)
  -- The lanes that a control held are reopened a page at a time. Until all are, no job starts from a shared lane,
  -- since it might overtake older ones of its name. It moves to its named lane, and starts from there.
  meta.reopening = meta.reopening and (meta.reindexFrom ~= nil or (meta.timers.parked or math.huge) <= now) or nil
  if meta.reopening then return NOTHING end
  return setmetatable({}, { __index = function(known, quotedName)
    local defined = definedLimits[quotedName]
    if defined ~= NO_LIMITS then return defined end
    local limits, heldUntil = Controls.on(cjson.decode(quotedName), nil, defined)
    known[quotedName] = not heldUntil and limits
    return known[quotedName]
  end })
end

function Controls.remove(fields)
  Hashes.write('HDEL', K.controls, fields)
  meta.controls, meta.reopening = call('EXISTS', K.controls) == 1 or nil, true
end
