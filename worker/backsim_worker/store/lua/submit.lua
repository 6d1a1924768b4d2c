#!lua flags=allow-oom,no-cluster
-- A retry finds its job even when there is no room for a new one.
local job, request, max_queued = cjson.decode(ARGV[1]), ARGV[2], tonumber(ARGV[3])

local idempotency = owner_key(job.owner, 'idempotency:' .. job.idempotency_key)
local earlier = redis.call('GET', idempotency)
if earlier and redis.call('EXISTS', job_key(earlier)) == 1 then
  return {'stored', redis.call('HGETALL', job_key(earlier)), 0}
elseif redis.call('ZCARD', 'backsim:unfinished') >= max_queued then
  return {'queue_full', {}, 0}
elseif is_nearly_full() then
  return {'storage_full', {}, 0}
end

local fields = {'created_at', now}
for name, value in pairs(job) do
  table.insert(fields, name)
  table.insert(fields, value)
end
redis.call('HSET', job_key(job.id), unpack(fields))
start_job(job.id, job.units, request)
local number = redis.call('INCR', owner_key(job.owner, 'count'))
redis.call('ZADD', owner_key(job.owner, 'jobs'), number, job.id)
if job.idempotency_key ~= '' then
  redis.call('SET', idempotency, job.id)
end
count('submitted', 1)
return {'stored', redis.call('HGETALL', job_key(job.id)), calls_to_send()}
