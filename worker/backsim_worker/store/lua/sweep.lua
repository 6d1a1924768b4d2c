#!lua flags=allow-oom,no-cluster
local lease_seconds = tonumber(ARGV[1])
local MOST_TRIES = 3

-- A gap between sweeps means that Redis was away, and then no worker could renew its lease.
local last, grace_until = unpack(redis.call('HMGET', 'backsim:sweep', 'last', 'grace_until'))
if last and now - last > lease_seconds / 2 then
  grace_until = now + lease_seconds / 4
end
redis.call('HSET', 'backsim:sweep', 'last', now, 'grace_until', grace_until or 0)

local dropped = {}
local ended = redis.call('ZRANGE', leases, '-inf', now, 'BYSCORE')
for _, lease in ipairs(now >= tonumber(grace_until or 0) and ended or {}) do
  local id, unit = lease:match('(.+):(.+)')
  local work = job_key(id, 'work')
  local holder = redis.call('HGET', work, unit .. ':holder')
  redis.call('ZREM', leases, lease)
  if holder then
    local gave_up = redis.call('HINCRBY', work, unit .. ':tries', 1) >= MOST_TRIES
    if gave_up then
      end_job(id, 'failed', 'worker_lost', 'The process running this job died ' .. MOST_TRIES ..
        ' times at the same point. The usual cause is too little memory: ask for fewer ' ..
        'particles, trajectories or draws, or give the workers more memory.')
    else
      put_back(id, unit)
    end
    count('dropped', 1)
    table.insert(dropped, {id, tonumber(unit), holder, gave_up and 1 or 0})
  end
end

-- A job's own keys expire by themselves; its place in the owner's list does not.
local expired = redis.call('ZRANGE', 'backsim:expiring', '-inf', now, 'BYSCORE', 'LIMIT', 0, 1000)
for _, entry in ipairs(expired) do
  local id, owner = entry:match('(%x+):(.+)')
  redis.call('ZREM', owner_key(owner, 'jobs'), id)
  redis.call('ZREM', 'backsim:expiring', entry)
end
redis.call('ZREMRANGEBYSCORE', 'backsim:workers', '-inf', now)

return {dropped, calls_to_send()}
