#!lua flags=no-cluster
local id, unit, holder, is_resumable = unpack(ARGV, 1, 4)

if not holds(id, unit, holder) then
  return false
end
redis.call('HSET', job_key(id, 'outcome'), unpack(ARGV, 5))
if is_resumable == '1' then
  drop_lease(id, unit)
  redis.call('HDEL', job_key(id, 'work'), unit .. ':tries')
  redis.call('RENAME', job_key(id, 'work'), job_key(id, 'resumable'))
end
end_job(id, 'succeeded')
return true
