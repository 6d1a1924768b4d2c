#!lua flags=no-cluster
-- Chunks that nobody reads until a commit counts them.
local id, unit, holder, part = unpack(ARGV, 1, 4)

if not holds(id, unit, holder) then
  return false
end
redis.call('HSET', job_key(id, part), unpack(ARGV, 5))
return true
