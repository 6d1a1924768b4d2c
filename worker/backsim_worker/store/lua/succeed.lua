#!lua flags=no-cluster
local id, unit, holder = unpack(ARGV, 1, 3)

if not holds(id, unit, holder) then
  return false
end
redis.call('HSET', job_key(id, 'outcome'), unpack(ARGV, 4))
end_job(id, 'succeeded')
return true
