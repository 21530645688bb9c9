-- The form in which many jobs that start are written down and handed to their node.

-- For the fields and values of many jobs that start. Redis searches a hash from its start for each field until one
-- value is over 64 bytes. A value's last part is JSON, so spaces do no harm.
local function widen(running)
  if #running > 32 then running[2] = running[2] .. string.rep(' ', 65 - #running[2]) end
  return running
end

-- Records travel as a few long strings, which both ends handle in a fraction of the time. The sender's id sets them
-- apart, as even a damaged one cannot hold it. Past 8 KB, table.concat would copy and hash each byte twice.
local function bundle(records, sender)
  local bundles, gap, first, bytes = {}, '\n' .. sender, 1, 0
  local gapBytes = #gap
  for i = 1, #records do
    bytes = bytes + #records[i] + gapBytes
    local following = records[i + 1]
    if not following or bytes + #following > 8000 then
      bundles[#bundles + 1] = first == i and records[i] or table.concat(records, gap, first, i)
      first, bytes = i + 1, 0
    end
  end
  return bundles
end
