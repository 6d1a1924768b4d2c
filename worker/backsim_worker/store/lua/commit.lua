#!lua flags=no-cluster
-- Returns whether the caller now holds the lease on combining, and the calls to send.
local id, unit, holder, lease_seconds, finished, progress, compiling, computing = unpack(ARGV, 1, 8)
local interim = ARGV[9]
local job, work = job_key(id), job_key(id, 'work')

if not (holds(id, unit, holder) and account(id, unit, lease_seconds, progress)) then
  return {0, calls_to_send()}
end
redis.call('HSET', work, unpack(ARGV, 10))
if interim ~= '' then
  redis.call('HSET', job, 'interim:' .. unit, interim)
end
redis.call('HINCRBY', work, unit .. ':slices', 1)
redis.call('HDEL', work, unit .. ':tries')
redis.call('HINCRBYFLOAT', work, 'compiling', compiling)
redis.call('HINCRBYFLOAT', work, 'computing', computing)
count('slices', 1)
count('compute_seconds', computing)
drop_lease(id, unit)

local units = tonumber(redis.call('HGET', job, 'units'))
if finished == '0' then
  redis.call('RPUSH', job_key(id, 'waiting'), unit)
  redis.call('ZADD', line, 'NX', next_turn(id), id)
elseif redis.call('HINCRBY', job, 'units_done', 1) == units then
  take_lease(id, units, holder, lease_seconds)
  return {1, calls_to_send()}
end
return {0, calls_to_send()}
