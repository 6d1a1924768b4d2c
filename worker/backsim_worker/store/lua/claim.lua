#!lua flags=allow-oom,no-cluster
local holder, lease_seconds = unpack(ARGV)

local id, unit
repeat
  id = redis.call('ZPOPMIN', line)[1]
  if not id then
    return false
  end
  unit = redis.call('LPOP', job_key(id, 'waiting'))
until unit
if redis.call('EXISTS', job_key(id, 'waiting')) == 1 then
  redis.call('ZADD', line, next_turn(id), id)
end
take_lease(id, unit, holder, lease_seconds)

local status, round, units = unpack(redis.call('HMGET', job_key(id), 'status', 'round', 'units'))
if status == 'queued' then
  redis.call('HSET', job_key(id), 'status', 'running', 'started_at', now)
end
local slices_done = redis.call('HGET', job_key(id, 'work'), unit .. ':slices') or 0
return {id, tonumber(round), tonumber(unit), tonumber(units), tonumber(slices_done), calls_to_send()}
