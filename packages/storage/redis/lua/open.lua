-- Returns the shard's meta record, after writing ARGV[1] as that if there is none and it is not empty.
--#include keys

local meta = call('GET', K.meta)
if meta or ARGV[1] == '' then return meta end
call('SET', K.meta, ARGV[1])
return ARGV[1]
