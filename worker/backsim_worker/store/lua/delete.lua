#!lua flags=allow-oom,no-cluster
local id = ARGV[1]

local owner = redis.call('HGET', job_key(id), 'owner')
if not owner then
  return
end
if is_unfinished(id) then
  end_job(id, 'cancelled')
end
-- Not UNLINK: whoever deletes to make room should find it free at once.
redis.call('DEL', unpack(lasting_keys(id)))
redis.call('ZREM', owner_key(owner, 'jobs'), id)
redis.call('ZREM', 'backsim:expiring', id .. ':' .. owner)
