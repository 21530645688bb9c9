-- Tallies by minute and by hour. A tally is eight numbers: completed, failed, retried, runs, waitSum, runSum, waitMax
-- and runMax.
--#include base/buffers
--#export History

History = {}
local SPANS = { minute = 60000, hour = 3600000 }
-- By job name.
local tallies
onEachCall(function() tallies = nil end)

local function addTally(total, more)
  for i = 1, 6 do total[i] = total[i] + more[i] end
  for i = 7, 8 do total[i] = math.max(total[i], more[i]) end
  return total
end

function History.add(name, tally)
  tallies = tallies or {}
  tallies[name] = tallies[name] and addTally(tallies[name], tally) or tally
end

function History.flush()
  if not tallies then return end
  local names = {}
  for name in pairs(tallies) do names[#names + 1] = name end
  for resolution, span in pairs(SPANS) do
    local at = now - now % span
    local key = K.history .. resolution .. format(':%d', at)
    for i, old in ipairs(Hashes.getMany(key, names)) do
      local tally = tallies[names[i]]
      Hashes.set(key, names[i], cjson.encode(old and addTally(cjson.decode(old), tally) or tally))
    end
    Hashes.flush(key)
    call('PEXPIREAT', key, format('%d', at + span + HISTORY_LIFE))
  end
end
