-- A tally is eight numbers: completed, failed, retried, runs, waitSum, runSum, waitMax, runMax.
--#include shard

local History = {}
local tallies = {}

local function addTally(total, more)
  for i = 1, 6 do total[i] = total[i] + more[i] end
  for i = 7, 8 do total[i] = math.max(total[i], more[i]) end
  return total
end

function History.add(name, tally)
  tallies[name] = tallies[name] and addTally(tallies[name], tally) or tally
end

function History.flush()
  if not next(tallies) then return end
  local names = {}
  for name in pairs(tallies) do names[#names + 1] = name end
  for resolution, span in pairs({ minute = 60000, hour = 3600000 }) do
    local at = now - now % span
    local key = K.history .. resolution .. format(':%d', at)
    for i, old in ipairs(getMany(key, names)) do
      local tally = tallies[names[i]]
      write(hashWrites, key, names[i], cjson.encode(old and addTally(cjson.decode(old), tally) or tally))
    end
    flushKey(hashWrites, key)
    call('PEXPIREAT', key, format('%d', at + span + HISTORY_LIFE))
  end
end
