#!lua flags=no-cluster
-- With checkpoints, the units go on and keep their outputs. Without, they start afresh.
local id, unit, holder, round, request, compiling, computing, goes_on = unpack(ARGV, 1, 8)
local work = job_key(id, 'work')

if not holds(id, unit, holder) then
  return {0, calls_to_send()}
end
if goes_on == '1' then
  redis.call('HSET', work, unpack(ARGV, 9))
end
local compiled = redis.call('HINCRBYFLOAT', work, 'compiling', compiling)
local computed = redis.call('HINCRBYFLOAT', work, 'computing', computing)
count('compute_seconds', computing)
drop_lease(id, unit)
redis.call('HDEL', work, unit .. ':tries')
if goes_on == '0' then
  drop_interims(id)
  redis.call('UNLINK', work)
  redis.call('HSET', work, 'compiling', compiled, 'computing', computed)
end
open_round(id, cjson.decode(round), request)
return {1, calls_to_send()}
