-- The modules that plain jobs never need. They are made on first use, since Lua makes each function anew for every call.
--#include counts
--#include limits
--#include mail
--#include nodes

-- What follows for the relatives of jobs that ended. It is a list, since it may be more than one script should do.
local todo = {}
local Rare

local function rare()
  if Rare then return Rare end
  --#include commands
  --#include leases
  --#include loans
  --#include relatives
  --#include timers
  Rare = {
    Add = Add, Commands = Commands, Finish = Finish, History = History, Leases = Leases, Loans = Loans,
    Relatives = Relatives, Reports = Reports, States = States, Timers = Timers,
  }
  return Rare
end
