#!lua flags=allow-oom,no-cluster
local worker, seconds = unpack(ARGV)

redis.call('ZADD', 'backsim:workers', now + seconds, worker)
